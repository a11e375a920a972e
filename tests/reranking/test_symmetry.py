import numpy as np
import pytest

import midimatch_spark as mm
from midimatch_spark.alignment.aligner import transposed
from midimatch_spark.hashing.hasher import hash_recording
from midimatch_spark.media.audio import RATE, write_audio
from midimatch_spark.media.midi import make_notes, read_midi, write_notes
from midimatch_spark.media.synthesis import synthesize
from midimatch_spark.rendering.composer import compose
from midimatch_spark.reranking.verification import MidiSide

FILE = mm.load_hasher()
RUNS = {
    "chromatic": np.r_[48:84, 84:47:-1],
    "chromatic, again and again": np.tile(np.r_[60:72], 6),
    "whole-tone": np.tile(np.r_[48:84:2, 84:48:-2], 2),
    "diminished": np.tile(np.r_[48:84:3, 84:48:-3], 3),
}


def played(name):
    starts_s = np.arange(len(RUNS[name])) / 4
    return write_notes(make_notes(starts_s, starts_s + 0.22, RUNS[name]))


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("semitones", [0, 3, 7])
def test_a_symmetric_run_gets_its_true_key_whichever_equivalent_one_the_search_found(name, semitones):
    midi = read_midi(played(name))
    recording = hash_recording(FILE.hasher, synthesize(transposed(midi.notes, semitones)))
    place = FILE.searcher().place(FILE.hasher.hash_midi(midi, ""), recording)
    sides = FILE.judge.read_midi(midi, ""), FILE.judge.read_recording(recording.features)
    verdict = FILE.judge.verdict(*sides, place._replace(semitones=(semitones + 11) % 12 - 5))
    assert verdict.semitones == (semitones + 5) % 12 - 5


def test_match_and_align_agree_on_a_chromatic_scale(run, tmp_path):
    midi, audio = tmp_path / "a.mid", tmp_path / "a.wav"
    midi.write_bytes(played("chromatic, again and again"))
    write_audio(audio, synthesize(read_midi(midi.read_bytes()).notes), RATE)
    run("match", "--midi", midi, "--audio", audio, "--out", tmp_path / "store")
    assert run("sql", tmp_path / "store", "select semitones from matches", "--format", "json") == [{"semitones": 0}]
    assert mm.align(midi, audio).semitones == 0


def test_a_song_in_a_key_is_judged_in_no_other():
    assert MidiSide(FILE.guide, compose(1, bars=32)[0]).symmetries == []

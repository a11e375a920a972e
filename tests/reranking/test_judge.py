from dataclasses import replace

import numpy as np
import pytest

from midimatch_spark import load_hasher
from midimatch_spark.alignment.aligner import transposed
from midimatch_spark.features import cqt
from midimatch_spark.media.audio import RATE, load_audio
from midimatch_spark.media.midi import load_midi, make_notes, read_midi, write_notes
from midimatch_spark.media.synthesis import synthesize
from midimatch_spark.rendering.composer import compose, rearranged
from midimatch_spark.rendering.imitation import imitate_analysis
from midimatch_spark.reranking.judge import judge_hashed
from midimatch_spark.reranking.odds import tail_share
from midimatch_spark.searching.index import Place


@pytest.fixture(scope="module")
def file():
    return load_hasher()


@pytest.fixture(scope="module")
def song():
    notes = compose(11, bars=56)[0]
    return read_midi(write_notes(notes)), synthesize(rearranged(notes, semitones=-2, stretch=1.04, program=65))


def test_a_pair_is_judged_alike_in_every_key(file, collection):
    midi = load_midi(collection / "midi/song-1.mid")
    recording = file.hasher.hash_audio([load_audio(collection / "audio/take-1.ogg")])
    moved = [replace(midi, notes=transposed(midi.notes, up)) for up in (0, 2, 5, -6, 9)]
    verdicts = [judge_hashed(file, one, recording) for one in moved]
    assert [verdict.semitones for verdict in verdicts] == [0, -2, -5, 6, 3]
    assert [verdict.log_odds for verdict in verdicts] == pytest.approx([verdicts[0].log_odds] * 5, abs=0.01)
    assert verdicts[0].confidence > 0.99


def test_the_whole_song_is_followed_in_a_recording_and_in_its_analysis(file, song):
    midi, samples = song
    analysis = imitate_analysis(cqt.cqt(samples), np.random.default_rng(0))
    for recording in (file.hasher.hash_audio([samples]), file.hasher.hash_analysis(analysis)):
        verdict, stranger = (
            judge_hashed(file, one, recording) for one in (midi, read_midi(write_notes(compose(12)[0])))
        )
        assert (verdict.semitones, verdict.p_value < 1e-8) == (-2, True)
        assert [verdict.audio_start_s, verdict.audio_end_s] == pytest.approx([0, len(samples) / RATE], abs=3)
        assert stranger.confidence < 0.1


def test_the_same_chords_under_another_tune_are_weaker_evidence_than_the_tune(file, song):
    midi, samples = song
    other = compose(13, bars=56)[0]
    tune = other[other["channel"] == 0]
    changed = read_midi(write_notes(np.concatenate([midi.notes[midi.notes["channel"] != 0], tune])))
    recording = file.hasher.hash_audio([samples[: 30 * RATE]])
    assert judge_hashed(file, changed, recording).log_odds < judge_hashed(file, midi, recording).log_odds - 3


def test_one_chord_over_and_over_matches_no_other_strumming_of_it(file):
    def strummed(beat_s, program):
        beats = np.arange(100)
        voices = [
            make_notes(beats * beat_s, (beats + 0.9) * beat_s, beats * 0 + pitch, program=program)
            for pitch in (48, 60, 64, 67)
        ]
        return np.concatenate(voices)

    recording = file.hasher.hash_audio([synthesize(strummed(0.43, 25), end_s=30)])
    assert judge_hashed(file, read_midi(write_notes(strummed(0.5, 0))), recording).confidence < 0.5


def test_a_candidate_that_is_not_verified_is_never_accepted_however_near(file):
    weak, near = (file.judge.unverified(Place(distance, 0, 300, 0, 160, 160)) for distance in (1.5, -12))
    assert weak.confidence < 1e-4 and weak.p_value > 0.01
    assert weak.confidence < near.confidence < 0.01
    assert near.p_value > 0.01  # drums come as near as this to records of other songs


def test_the_share_of_wrong_pairs_falls_steadily_from_all_to_next_to_none(file):
    for tail in file.weights.arrays["odds.tails"].reshape(-1, 2, 6):
        shares = [tail_share(tail, log_odds) for log_odds in np.arange(-40, 40.0)]
        assert (shares[0], shares[-1] < 1e-10) == (1, True)
        assert shares == sorted(shares, reverse=True)

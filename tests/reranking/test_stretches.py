"""A part of a recording matches a MIDI file, or a part of a MIDI file is too little to match."""

from dataclasses import replace

import numpy as np
import pytest

import midimatch_spark as mm
from midimatch_spark.alignment.aligner import transposed
from midimatch_spark.features import cqt
from midimatch_spark.hashing.grid import HASH_S
from midimatch_spark.media.audio import RATE, at_level
from midimatch_spark.media.midi import read_midi, write_notes
from midimatch_spark.media.synthesis import synthesize
from midimatch_spark.rendering.composer import compose, rearranged
from midimatch_spark.rendering.imitation import imitate_analysis
from midimatch_spark.reranking.acceptance import e_value
from midimatch_spark.reranking.judge import judge_hashed
from midimatch_spark.reranking.odds import Form, Medium, Odds, Score
from midimatch_spark.reranking.pair import align_recording
from midimatch_spark.reranking.readings import TERMS, Reading, Scope
from midimatch_spark.reranking.stretch_judge import Findings, _matched_frames
from midimatch_spark.reranking.verification import MidiSide
from midimatch_spark.searching.index import Place

FILE = mm.load_hasher()


@pytest.fixture(scope="module")
def songs():
    """Each as its MIDI file, and as another band plays it."""
    scores = [compose(seed, bars=40)[0] for seed in range(50, 55)]
    played = (rearranged(notes, semitones=n - 2, stretch=1.03, program=65) for n, notes in enumerate(scores))
    return [
        (read_midi(write_notes(notes)), at_level(synthesize(one))) for notes, one in zip(scores, played, strict=True)
    ]


def joined(parts):
    return np.concatenate(parts), np.cumsum([0, *map(len, parts)]) / RATE


@pytest.mark.parametrize("as_analysis", [False, True])
def test_each_song_of_an_album_is_accepted_with_its_span(songs, as_analysis):
    album, edges_s = joined([samples for _, samples in songs])
    hashed = FILE.hasher.hash_audio([album])
    if as_analysis:
        hashed = FILE.hasher.hash_analysis(imitate_analysis(cqt.cqt(album), np.random.default_rng(0)))
    for n, (midi, _) in enumerate(songs):
        verdict = judge_hashed(FILE, midi, hashed)
        assert (verdict.semitones, verdict.confidence > 0.99, verdict.p_value < 1e-7) == (n - 2, True, True)
        assert [verdict.audio_start_s, verdict.audio_end_s] == pytest.approx(edges_s[n : n + 2], abs=4)


def test_an_excerpt_of_a_mix_longer_than_what_is_verified_at_once_is_aligned_and_no_more(songs):
    others = [samples[start * RATE :][: 30 * RATE] for start in (0, 10, 20, 30, 40, 45, 5) for _, samples in songs[1:]]
    mix, edges_s = joined([*others[:20], songs[0][1][20 * RATE : 50 * RATE], *others[20:]])
    alignment = align_recording(songs[0][0], mix, mm.Settings(), file=FILE)
    assert alignment.accepted and edges_s[-1] > 13 * 60
    assert alignment.audio_s[[0, -1]] == pytest.approx(edges_s[20:22], abs=2)


@pytest.mark.parametrize(("excerpt_ahead", "frames"), [(4, 400), (20, 160)])
def test_the_span_is_the_half_minute_alone_if_that_is_far_surer_than_the_stretch_around_it(excerpt_ahead, frames):
    spans = {Scope.SONG: np.arange(1000, 1400), Scope.EXCERPT: np.arange(1100, 1260)}
    readings = {scope: Reading(np.zeros(len(TERMS)), 1.0, rows, rows - 900) for scope, rows in spans.items()}
    score = Score(excerpt_ahead, 1e-6, {Scope.SONG: 0, Scope.EXCERPT: excerpt_ahead})
    found = Findings(readings, score, MidiSide(FILE.hasher, compose(50, bars=60)[0]))
    rows, _ = _matched_frames(found, 3000, Place(-4, 0, 360, 1100, 160, 3000))
    assert np.ptp(rows) + 1 == frames


def test_a_hopeless_stretch_whose_best_half_minute_has_no_path_keeps_its_span():
    rows = np.arange(1000, 1400)
    readings = {Scope.SONG: Reading(np.zeros(len(TERMS)), 1.0, rows, rows - 900)}
    found = Findings(readings, Score(-60, 1, {Scope.SONG: -60}), MidiSide(FILE.hasher, compose(50, bars=60)[0]))
    assert np.ptp(_matched_frames(found, 3000, Place(0, 0, 360, 1100, 160, 3000))[0]) == 399


def test_a_long_file_that_the_record_leaves_early_does_not_reach_into_the_next_track(songs):
    suite, at_s = [], 0.0
    for n, (midi, samples) in enumerate(songs):
        notes = transposed(midi.notes, n - 2)
        for name in ("start_s", "end_s", "release_s"):
            notes[name] += at_s
        suite.append(notes)
        at_s += len(samples) / RATE / 1.03
    played = np.concatenate([samples for _, samples in songs[:3]])
    album, edges_s = joined([played, played[::-1], played[::-1]])
    verdict = judge_hashed(FILE, read_midi(write_notes(np.concatenate(suite))), FILE.hasher.hash_audio([album]))
    assert edges_s[-1] > 12 * 60 and verdict.audio_end_s == pytest.approx(edges_s[1], abs=8)


@pytest.mark.parametrize("tempo", [2 / 3, 3 / 2])
def test_a_file_at_another_tempo_fits_as_at_its_own_and_loses_only_the_odds_of_that_tempo(songs, tempo):
    midi, samples = songs[1]
    clip, notes = FILE.hasher.hash_audio([samples[10 * RATE : 40 * RATE]]), midi.notes.copy()
    for name in ("start_s", "end_s", "release_s"):
        notes[name] /= tempo
    own, other = (judge_hashed(FILE, one, clip) for one in (midi, replace(midi, notes=notes)))
    for_the_tempo = Odds.of(FILE.weights).coefficients[Form.AUDIO_CLIP, TERMS.index("other_tempo")] * abs(np.log(tempo))
    assert other.log_odds == pytest.approx(own.log_odds + for_the_tempo, abs=1.5)
    assert other.midi_end_s - other.midi_start_s == pytest.approx(30 / 1.03 / tempo, abs=2)


def test_drums_with_a_few_notes_match_no_recording_of_the_same_beat(songs):
    midi = songs[2][0]
    drums = midi.notes[midi.notes["drum"]]
    beat = FILE.hasher.hash_audio([synthesize(drums, end_s=30)])
    part = replace(midi, notes=np.sort(np.concatenate([drums, midi.pitched[:8]]), order="start_s"))
    assert judge_hashed(FILE, part, beat).confidence < 0.01


def test_a_longer_recording_pays_for_its_places_in_the_e_value_and_not_in_the_confidence():
    odds, terms, rule = Odds.of(FILE.weights), np.zeros(len(TERMS)), FILE.acceptance(mm.Settings().rerank)
    terms[[TERMS.index("similarity"), TERMS.index("constant")]] = 0.5, 1
    readings = {Scope.SONG: Reading(terms, 1.0, np.arange(9), np.arange(9))}

    def judged(frames, others=()):
        score = odds.score(Medium.ANALYSIS, readings, frames, 1000)
        return score.log_odds, e_value(score.p_value, rule.size_of([frames * HASH_S, *others]))

    log_odds, alone = judged(13_000)
    assert judged(130_000) == (log_odds, pytest.approx(10 * alone))
    # Ninety clips and songs beside an album of ten are a hundred places, and not 91 albums.
    assert judged(13_000, [30, 200, 400] * 30) == (log_odds, pytest.approx(10 * alone))

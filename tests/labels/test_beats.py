"""Beats and bars outside steady pop: odd and missing meters, scores, captured playing and pauses."""

import numpy as np
import pytest
from band import SONG, band, chord_at, file_of, sheet_of, steady

import midimatch_spark as mm
from midimatch_spark.alignment.placed import placed_beats
from midimatch_spark.alignment.structure import Segment
from midimatch_spark.labels.bar_lines import bar_lines_of
from midimatch_spark.labels.frames import near
from midimatch_spark.labels.labelling import lead_sheets
from midimatch_spark.labels.shipped import shipped_networks
from midimatch_spark.media.audio import at_level, load_audio
from midimatch_spark.media.midi import load_midi
from midimatch_spark.media.synthesis import synthesize

with_and_without_drums = pytest.mark.parametrize("drums", [True, False], ids=["drums", "no drums"])


def assert_has_the_played_beats(sheet, played, clock):
    assert [beat.beat for beat in sheet.beats] == played.numbers.tolist()
    np.testing.assert_allclose([beat.time_s for beat in sheet.beats], clock(np.arange(len(played.numbers))), atol=0.07)


def rubato(beats):
    return 0.5 + 0.63 * beats + 0.25 * np.sin(np.pi * beats / 8)


@with_and_without_drums
@pytest.mark.parametrize("early", [False, True], ids=["as written", "a beat early"])
@pytest.mark.parametrize(("signature", "beat_s"), [((5, 4), 0.46), ((7, 4), 0.4), ((7, 8), 0.25)])
def test_bars_of_five_and_seven_are_found_and_trusted(signature, beat_s, early, drums):
    played = band(counts=signature[:1], drums=drums)
    sheet = sheet_of(played, steady(beat_s), signature, late_beats=early * (signature[0] - 1))
    assert_has_the_played_beats(sheet, played, steady(beat_s))
    assert {(beat.numerator, beat.denominator) for beat in sheet.beats} == {signature}
    assert np.median([beat.confidence for beat in sheet.beats]) >= 0.8


@with_and_without_drums
@pytest.mark.parametrize("count", [3, 5, 7])
def test_a_file_with_no_time_signature_gets_that_of_its_notes(count, drums):
    played = band(counts=(count,), drums=drums)
    sheet = sheet_of(played, steady(0.5))
    assert_has_the_played_beats(sheet, played, steady(0.5))
    assert {beat.numerator for beat in sheet.beats} == {count}


@with_and_without_drums
@pytest.mark.parametrize(
    ("counts", "signature"),
    [
        ((4,) * 8 + (3,) * 8, (4, 4)),
        ((3,) * 8 + (4,) * 8, (3, 4)),
        ((4,) * 6 + (5,) * 5 + (4,) * 5, (4, 4)),
        ((4,) * 7 + (2,) + (4,) * 8, (4, 4)),
        ((4, 4, 4, 3), (4, 4)),
        ((4, 3), (4, 4)),
        ((4,) * 4 + (3,) * 4, (4, 4)),
    ],
    ids=[
        "four to three",
        "three to four",
        "a passage in five",
        "one bar of two",
        "every fourth short",
        "in turn",
        "and back",
    ],
)
def test_a_change_of_meter_that_the_file_lacks_is_found(counts, signature, drums):
    played = band(counts=counts, drums=drums)
    sheet = sheet_of(played, steady(0.55), signature)
    assert_has_the_played_beats(sheet, played, steady(0.55))
    assert [beat.numerator for beat in sheet.beats if beat.beat == 1][:15] == np.resize(counts, 15).tolist()


@pytest.mark.parametrize(
    ("counts", "written", "drums"),
    [
        *((*case, drums) for case in [((3, 2), 5), ((4, 3), 7), ((2,), 4), ((8,), 4), ((4,), 2)] for drums in (1, 0)),
        ((6,), 3, 0),  # with a snare on every other downbeat, it would be in six
    ],
    ids=str,
)
def test_written_bars_are_kept_that_have_two_chords_or_half_of_one(counts, written, drums):
    played = band(f"{SONG} {SONG}", counts, drums)
    midi = file_of(played, (written, 4))
    numbers = bar_lines_of(midi, shipped_networks()).meter.beat
    assert numbers.tolist() == (np.arange(len(numbers)) % written + 1).tolist()


def test_a_quick_waltz_with_drums_keeps_its_bars():
    played = band(counts=(3,))
    assert_has_the_played_beats(sheet_of(played, steady(0.32), (3, 4), late_beats=2), played, steady(0.32))


def test_a_quick_score_in_two_four_keeps_its_bars_and_they_are_trusted():
    played = band(f"{SONG} {SONG}", counts=(2,), drums=False)
    sheet = sheet_of(played, steady(0.35), (2, 4))
    assert_has_the_played_beats(sheet, played, steady(0.35))
    assert np.mean([beat.confidence >= 0.8 for beat in sheet.beats]) > 0.9


def test_six_four_that_goes_in_threes_has_two_beats_in_a_bar():
    played = band(counts=(3,), drums=False)
    sheet = sheet_of(played, steady(0.4), (6, 4))
    assert [(beat.beat, beat.numerator) for beat in sheet.beats] == [(1, 6), (2, 6)] * 8


@with_and_without_drums
def test_a_performance_on_a_meaningless_grid_has_no_wrong_beat_that_is_likely(drums):
    played = band(drums=drums)
    likely = [beat for beat in sheet_of(played, rubato, file_clock=rubato).beats if beat.confidence >= 0.5]
    assert near(np.array([beat.time_s for beat in likely]), rubato(np.arange(64)), 0.1).all()


def test_a_pianists_captured_performance_has_no_trusted_beats(shared):
    midi = load_midi(shared / "data/piano/train/performances/bach-prelude-bwv-846-take1.mid")
    span_s = np.array([midi.notes["start_s"][0], 40])
    samples = at_level(synthesize(midi.notes[midi.notes["start_s"] < 40]))
    [sheet] = lead_sheets(samples, [(midi, mm.Alignment(1.0, True, 0, [Segment(span_s, span_s)]))])
    assert max(beat.confidence for beat in sheet.beats) < 0.8


def test_a_violinists_bars_are_those_of_the_score(shared):
    midi = shared / "data/pairs/midi/violin-bwv1002-mov6.mid"
    audio = shared / "data/pairs/audio/violin-bwv1002-mov6.ogg"
    score, alignment = load_midi(midi), mm.align(midi, audio)
    [sheet] = lead_sheets(load_audio(audio), [(score, alignment)])
    downbeats_s = [beat.time_s for beat in sheet.beats if beat.beat == 1]
    np.testing.assert_allclose(downbeats_s, placed_beats(score, alignment)[1], atol=0.01)


@with_and_without_drums
@pytest.mark.parametrize("hiss", [0, 0.04], ids=["silence", "hiss"])
@pytest.mark.parametrize(("before_beat", "pause_s"), [(32, 10), (26, 4)])
def test_a_pause_has_no_beats_and_no_chord(before_beat, pause_s, hiss, drums):
    def clock(beats):
        return steady(0.6)(beats) + pause_s * (beats >= before_beat)

    played, stop_s = band(drums=drums), steady(0.6)(before_beat)
    sheet = sheet_of(played, clock, (4, 4), hiss=hiss)
    beats = [beat for beat in sheet.beats if beat.time_s < clock(63.5)]
    assert_has_the_played_beats(sheet._replace(beats=beats), played, clock)
    times_s = [stop_s - 0.3, stop_s + 1, stop_s + pause_s - 0.2, stop_s + pause_s + 0.1]
    last, following = (SONG.split()[beat // 4] for beat in (before_beat - 1, before_beat))
    assert [chord_at(sheet, time_s).label for time_s in times_s] == [last, "N", "N", following]

"""A game's chart gives its sung notes and plain words. No file gives a syllable twice."""

import io

import numpy as np
import pretty_midi
import pytest

import midimatch_spark as mm
from midimatch_spark.alignment.retime import retimed_midi
from midimatch_spark.alignment.structure import Segment
from midimatch_spark.errors import UnusableFile
from midimatch_spark.media import smf
from midimatch_spark.media.lyrics import lyrics_of
from midimatch_spark.media.midi import read_midi

BEAT = 480  # ticks, and half a second
TUNE = [60, 62, 64, 65, 67, 69, 71, 72, 36, 84]
LANES = [96, 97, 98, 99, 100, 60, 72, 84, 116, 40]


def track(name, keys, step=BEAT):
    events = [(0, smf.meta(smf.TRACK_NAME, name.encode()))] if name else []
    events += [(step * (n + 1) - 10, bytes([smf.NOTE_OFF, key, 0])) for n, key in enumerate(keys)]
    return events + [(step * n, bytes([smf.NOTE_ON, key, 100])) for n, key in enumerate(keys)]


def words(texts, kind=smf.LYRIC, start=0, step=BEAT):
    return [(start + step * n, smf.meta(kind, text.encode("cp1252"))) for n, text in enumerate(texts)]


def midi_of(*tracks):
    return read_midi(smf.write([[], *tracks], BEAT))


def shown(midi):
    return "".join(("", " ", " / ", " / ")[one.starts] + one.text for one in lyrics_of(midi))[3:]


def retimed(midi):
    span_s = np.array([0, midi.duration_s + 1])
    written = retimed_midi(midi, mm.Alignment(1.0, True, 0, [Segment(span_s, span_s)]))
    return pretty_midi.PrettyMIDI(io.BytesIO(written))


@pytest.mark.parametrize("name", ["PART VOCALS", "HARM1", "PART REAL_KEYS_X"])
def test_a_track_with_pitches_loses_its_markers(name):
    midi = midi_of(track(name, TUNE) + track("", [105, 106, 116, 96, 97, 0, 1]))
    assert midi.notes["pitch"].tolist() == TUNE
    assert [note.pitch for one in retimed(midi).instruments for note in one.notes] == TUNE


@pytest.mark.parametrize(
    "name",
    ["PART GUITAR", "PART BASS", "PART DRUMS", "PART KEYS", "PART REAL_GUITAR_22", "PART REAL_KEYS_E", "BEAT", "VENUE"],
)
def test_lanes_and_cues_are_no_notes(name):
    assert midi_of(track("PART VOCALS", TUNE), track(name, LANES)).notes["pitch"].tolist() == TUNE


def test_a_chart_with_no_singer_is_rejected_as_such():
    with pytest.raises(UnusableFile, match="markers of a game"):
        midi_of(track("PART GUITAR", LANES))


@pytest.mark.parametrize("name", ["BEAT", "HARM1", "PART A", "EVENTS"])
def test_a_name_that_any_file_may_have_makes_no_chart(name):
    assert len(midi_of(track("Voice", TUNE), track(name, LANES)).notes) == len(TUNE + LANES)


@pytest.mark.parametrize("kind", [smf.LYRIC, smf.TEXT])
def test_a_games_signs_are_no_words_and_its_phrases_are_lines(kind):
    sung = words(["Sun-#", "+", "ny^", "day*", "+$", "ex=", "girl%", "to§a", "$oh", "<i>no</i>"], kind)
    directions = words(["[idle]", "[play]"], smf.TEXT, start=100) + words(["[mellow]"], start=700)
    midi = midi_of(track("PART VOCALS", TUNE) + track("", [105, 105], 5 * BEAT) + sung + directions)
    assert shown(midi) == "Sunny day / ex-girl to a oh no"


def test_a_phrase_cuts_no_word_in_two():
    phrases = track("", [105, 105], 2 * BEAT)
    assert shown(midi_of(track("PART VOCALS", TUNE) + phrases + words(["sun-", "+", "ny", "day"]))) == "sunny / day"


def test_a_games_signs_are_known_without_its_tracks_name_and_stay_out_of_the_retimed_file():
    midi = midi_of(track("Voice", TUNE) + words(["sun-", "+", "ny", "day#"] * 2))
    assert shown(midi) == "sunny day sunny day"
    assert [one.text for one in retimed(midi).lyrics] == ["sun-", "ny", "day"] * 2


def test_the_same_signs_are_words_in_another_file():
    assert shown(midi_of(track("Voice", TUNE) + words(["my ", "#1 ", "for ", "$5 ", "f*** "]))) == "my #1 for $5 f***"


@pytest.mark.parametrize("later", [0, 3, 40])
@pytest.mark.parametrize("copies", [1, 2])
def test_a_syllable_that_is_written_twice_on_one_note_is_sung_once(later, copies):
    texts = ["Row", "ing ", "home\r", "la ", "la ", "la "]
    midi = midi_of(track("Voice", TUNE[:6]) + words(texts) + words(texts, start=later)[::2] * copies)
    assert shown(midi) == "Rowing home / la la la"
    assert [one.text for one in retimed(midi).lyrics] == texts


def test_a_syllable_that_is_sung_twice_stays():
    assert shown(midi_of(track("Voice", TUNE * 4, 60) + words(["la "] * 4, step=60))) == "la la la la"
    assert shown(midi_of(track("Voice", TUNE) + words(["ooh ", "la ", "la "], step=0))) == "ooh la la"

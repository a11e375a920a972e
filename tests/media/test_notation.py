"""Meters, keys, words and zones are read as a musician or a karaoke player reads them, and retimed so."""

import io

import numpy as np
import pretty_midi
import pytest

import midimatch_spark as mm
from midimatch_spark.alignment.retime import retimed_midi
from midimatch_spark.alignment.structure import Segment
from midimatch_spark.features.beats import meter_of
from midimatch_spark.media import smf
from midimatch_spark.media.lyrics import lyrics_of
from midimatch_spark.media.midi import read_midi, sounding_pitch
from midimatch_spark.media.signatures import key_signatures

BEAT = 480  # ticks, and half a second
C_MAJOR = [60, 62, 64, 65, 67, 69, 71, 72] * 2


def tune(start=0, channel=0, program=0, pitches=C_MAJOR, step=BEAT):
    notes = [(start + step * n, pitch) for n, pitch in enumerate(pitches)]
    offs = [(tick + step, bytes([0x80 | channel, pitch, 0])) for tick, pitch in notes]
    ons = [(tick, bytes([0x90 | channel, pitch, 90])) for tick, pitch in notes]
    return [(0, bytes([0xC0 | channel, program])), *offs, *ons]


def meter(beat, count, unit, size=4):
    return round(beat * BEAT), smf.meta(smf.TIME_SIGNATURE, bytes([count, unit.bit_length() - 1, 24, 8, 0][:size]))


def key(sharps, tick=0):
    return tick, smf.meta(smf.KEY_SIGNATURE, sharps.to_bytes(signed=True) + b"\0")


def words(syllables, kind=smf.LYRIC, start=0):
    return [(start + BEAT * n, smf.meta(kind, text)) for n, text in enumerate(syllables)]


def midi_of(*tracks, after=b""):
    return read_midi(smf.write(list(tracks), BEAT) + after)


def retimed(midi, *spans, now_s=0.0):
    segments = []
    for start_s, end_s in spans or [(0, midi.duration_s)]:
        segments.append(Segment(np.array([start_s, end_s], float), now_s + np.array([0, end_s - start_s])))
        now_s += end_s - start_s
    return pretty_midi.PrettyMIDI(io.BytesIO(retimed_midi(midi, mm.Alignment(1.0, True, 0, segments))))


def shown(midi):
    return "".join(("-", " ", " / ", " // ")[one.starts] + one.text for one in lyrics_of(midi))[4:]


@pytest.mark.parametrize("size", [2, 3, 4, 5])
def test_a_time_signature_of_any_size_is_kept(size):
    written = retimed(midi_of([meter(0, 3, 4, size)], tune())).time_signature_changes
    assert {(one.numerator, one.denominator) for one in written} == {(3, 4)}


@pytest.mark.parametrize(
    ("signatures", "first_note", "downbeats"),
    [
        ([(0, 1, 4), (1, 4, 4)], 0, [1, 5, 9]),
        ([(0, 1, 8), (0.5, 4, 4)], 0, [0.5, 4.5, 8.5]),
        ([(0, 2, 8), (1, 6, 8)], 0, [1, 4, 7]),
        ([(0, 3, 4), (2, 3, 4)], 0, [2, 5, 8]),
        ([(0, 4, 4), (4, 1, 4), (5, 4, 4)], 4, [0, 5, 9]),
        ([(0, 4, 4), (4, 3, 4), (7, 1, 4), (8, 4, 4)], 0, [0, 4, 8]),
        ([(0, 4, 4), (4, 5, 4)], 0, [0, 4, 9]),
        ([(0, 4, 4), (4, 2, 4), (6, 4, 4)], 0, [0, 4, 6]),
        ([(0, 3, 4), (3, 4, 4), (7, 3, 4)], 0, [0, 3, 7]),
    ],
    ids=["beat", "eighth", "6/8", "restated", "after a rest", "divided bar", "5/4", "short bar", "alternating"],
)
def test_a_pickup_has_no_downbeat_and_a_real_short_bar_has(signatures, first_note, downbeats):
    found = meter_of(midi_of([meter(*one) for one in signatures], tune(first_note * BEAT)))
    assert (found.ticks[found.beat == 1][:3] / BEAT).tolist() == downbeats


def test_a_pickup_is_the_end_of_measure_0_and_is_retimed_as_one_written_with_rests():
    midi = midi_of([meter(0, 1, 4), meter(1, 4, 4)], tune())
    found = meter_of(midi)
    assert (found.measure[:2].tolist(), found.beat[:2].tolist(), found.signature[0].tolist()) == (
        [0, 1],
        [4, 1],
        [4, 4],
    )
    assert retimed(midi, now_s=1).get_downbeats()[:3] == pytest.approx([0, 1.5, 3.5], abs=0.001)


@pytest.mark.parametrize(
    "tracks",
    [
        [[key(0)], [key(0), *tune()], [key(1), *tune(channel=1, program=60)]],
        [[key(2), *tune(program=71)], [key(2), *tune(channel=1, program=56)], [key(0), *tune(channel=2)]],
        [[], [key(0), *tune()], [key(4), *tune(channel=1)], [key(4), *tune(channel=2)]],
    ],
    ids=["first track", "transposing parts first", "parts left in another key"],
)
def test_the_key_is_the_pieces_and_not_one_parts(tracks):
    assert [one.key_number for one in retimed(midi_of(*tracks)).key_signature_changes] == [0]


def test_a_modulation_that_only_a_part_marks_is_kept():
    in_e = tune(16 * BEAT, pitches=[pitch + 4 for pitch in C_MAJOR])
    midi = midi_of([key(0)], [key(0), key(4, 16 * BEAT), *tune(), *in_e])
    assert [one.sharps for one in key_signatures(midi)] == [0, 4]


def test_given_keys_take_the_place_of_the_files_own():
    alignment = mm.Alignment(1.0, True, 0, [Segment(np.array([0.0, 8]), np.array([1.0, 17]))])
    data = retimed_midi(midi_of([key(5)], tune()), alignment, [(1.0, key(0)[1]), (9.0, key(1)[1])])
    written = pretty_midi.PrettyMIDI(io.BytesIO(data)).key_signature_changes
    assert [(round(one.time, 2), one.key_number) for one in written] == [(0, 0), (9, 7)]


def xf(syllables, language=b"L1"):
    return b"XFKM" + smf.write([[(0, smf.meta(smf.CUE, b"$Lyrc:1:0:" + language)), *words(syllables)]], BEAT)[18:]


SUNG = "Row-ing home / to you // a-gain"
AS_LYRICS = [b"Row", b"ing ", b"home \r", b"to ", b"you\r", b"\na", b"gain"]
AS_KARAOKE = [b"\\Row", b"ing", b" home", b"/to", b" you", b"\\a", b"gain"]
AS_XF = [b"<Row", b"ing^", b"home/", b"to^", b"you", b"<a", b"gain"]
HEADER = words([b"@KMIDI KARAOKE FILE", b"@TA title"], smf.TEXT)


@pytest.mark.parametrize(
    ("tracks", "after"),
    [
        ([words(AS_LYRICS)], b""),
        ([HEADER, words(AS_KARAOKE, smf.TEXT)], b""),
        ([], xf(AS_XF)),
        ([HEADER, words(AS_KARAOKE, smf.TEXT), words(AS_LYRICS)], b""),
        ([words(AS_LYRICS[:3]), words(AS_LYRICS)], xf(AS_XF)),
        ([words([b"Row-", b"ing", b"home\r", b"to", b"you\r", b"\na-", b"gain"]) + words([b"%Am"] * 4)], b""),
    ],
    ids=["lyrics", "karaoke", "XF", "twice", "three times", "hyphens and chords"],
)
def test_words_are_read_once_however_they_are_held(tracks, after):
    midi = midi_of(tune(), *tracks, after=after)
    assert shown(midi) == SUNG
    assert [one.time_s for one in lyrics_of(midi)] == pytest.approx(np.arange(7) / 2)


def test_a_duet_has_both_voices_and_remarks_are_no_words():
    second = words([b"I ", b"hear ", b"you"], start=8 * BEAT)
    assert shown(midi_of(tune(), words(AS_LYRICS), second)) == SUNG + " // I hear you"
    assert lyrics_of(midi_of(tune() + words([b"Am", b"F", b"C/G"] * 9, smf.TEXT))) == []


@pytest.mark.parametrize(
    ("code_page", "text"),
    [("utf-8", "étéあ"), ("cp1252", "déjàvu"), ("cp1251", "Вечерний"), ("cp932", "さくら咲く"), ("cp949", "아리랑")],
)
def test_words_are_read_in_their_code_page(code_page, text):
    letters = [letter.encode(code_page) for letter in text]
    midi = midi_of(tune(), after=xf(letters, b"KR")) if code_page == "cp949" else midi_of(tune(), words(letters))
    assert [one.text for one in lyrics_of(midi)] == list(text)


@pytest.mark.parametrize(
    ("code_page", "text"),
    [
        ("gbk", "好一朵美丽的茉莉花芬芳美丽满枝桠"),
        ("big5", "好一朵美麗的茉莉花芬芳美麗滿枝椏"),
        ("cp949", "아리랑고개로넘어간다나를버리고"),
    ],
)
def test_chinese_and_korean_words_need_no_declaration(code_page, text):
    midi = midi_of(tune(), words([letter.encode(code_page) for letter in text]))
    assert [one.text for one in lyrics_of(midi)] == list(text)


def test_a_declared_code_page_is_believed_unless_the_words_are_utf_8():
    for code_page in ("cp1250", "utf-8"):
        midi = midi_of(tune(), after=xf([word.encode(code_page) for word in ("Mě", "síč", "ku")], b"L2"))
        assert [one.text for one in lyrics_of(midi)] == ["Mě", "síč", "ku"]


def test_the_words_of_an_xf_chunk_are_retimed_as_lyric_events():
    assert [one.text.encode() for one in retimed(midi_of(tune(), after=xf(AS_XF))).lyrics] == AS_XF


@pytest.mark.parametrize("early", [0, BEAT // 4, BEAT // 2])
def test_a_syllable_is_repeated_and_skipped_with_its_note(early):
    syllables = words([b"%d " % n for n in range(16)], start=BEAT - early)
    midi = midi_of(tune(BEAT), syllables, tune(0, 1, pitches=[48] * 68, step=BEAT // 4))
    assert [one.time_s for one in lyrics_of(midi)] == pytest.approx(0.5 + np.arange(16) / 2)
    sung = retimed(midi, (0.5, 2.5), (0.5, 2.5), (4.5, 6.5)).lyrics
    assert [int(one.text) for one in sung] == [0, 1, 2, 3, 0, 1, 2, 3, 8, 9, 10, 11]


def parameter(channel, number, value):
    return [(0, bytes([0xB0 | channel, *pair])) for pair in ((101, 0), (100, number), (6, value))]


def wheel(channel, share):
    return [(0, bytes([0xE0 | channel, *divmod(round(8192 * (1 + share)), 128)[::-1]]))]


@pytest.mark.parametrize(
    "set_up",
    [
        parameter(2, 0, 48) + wheel(2, 6 / 48),
        parameter(2, 0, 96) + wheel(2, 6 / 96),
        parameter(0, 6, 15) + wheel(2, 6 / 48),
        parameter(15, 6, 14) + parameter(14, 0, 12) + wheel(2, 6 / 12),
        parameter(0, 6, 15) + wheel(2, 5 / 48) + wheel(0, 1 / 2),
    ],
    ids=["48", "96", "a zone's default", "one member's for all", "the manager's wheel"],
)
def test_wide_bends_give_their_pitches(set_up):
    midi = midi_of(set_up + tune(BEAT, 2))
    again = read_midi(retimed_midi(midi, mm.Alignment(1.0, True, 0, [Segment(*[np.array([0.0, 9])] * 2)])))
    assert sounding_pitch(midi.notes).tolist() == sounding_pitch(again.notes).tolist() == [p + 6 for p in C_MAJOR]


def test_the_pedal_of_a_zones_manager_holds_its_members_notes():
    midi = midi_of(parameter(0, 6, 15), [(0, b"\xb0\x40\x7f"), (3 * BEAT, b"\xb0\x40\0")], tune(0, 2))
    assert midi.notes["release_s"][0] == 1.5


@pytest.mark.parametrize("lost", range(1, 10))
def test_a_note_whose_note_off_is_cut_ends_with_the_others(lost):
    whole = smf.write([tune(channel=1), tune()], BEAT)
    assert read_midi(whole[:-lost]).notes["end_s"].tolist() == read_midi(whole).notes["end_s"].tolist()

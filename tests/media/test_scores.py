import io
import zipfile

import pytest
from musicxml import CLOSE, OPEN, ending, note, score, words, zipped

from midimatch_spark import limits
from midimatch_spark.errors import UnusableFile
from midimatch_spark.features.beats import meter_of
from midimatch_spark.labels.bar_lines import bar_lines_of
from midimatch_spark.labels.shipped import shipped_networks
from midimatch_spark.media import scores
from midimatch_spark.media.lyrics import WITHIN_WORD, lyrics_of
from midimatch_spark.media.midi import read_midi
from midimatch_spark.media.scores.documents import score_document
from midimatch_spark.media.scores.repeats import playing_order
from midimatch_spark.media.signatures import key_signatures
from midimatch_spark.sources.collection import belongs_to

needs_extra = pytest.mark.skipif(not scores.can_read_scores(), reason="needs the extra `scores`")
WHOLE = note("C4", 4)
PLAIN = score([WHOLE, note("D4", 4)], entries=["<part-name>Flûte à bec, très douce</part-name>"])
SEGNO, CODA = (f"<direction><direction-type><{sign}/></direction-type></direction>" for sign in ("segno", "coda"))
TREMOLO = "<notations><ornaments><tremolo>4</tremolo></ornaments></notations>"
START, STOP = '<tie type="start"/>', '<tie type="stop"/>'


def played(data):
    """Each note's start and end in seconds, and its pitch. With no mark, a quarter note lasts half a second."""
    notes = read_midi(data).notes
    return sorted((round(one["start_s"], 3), round(one["end_s"], 3), one["pitch"]) for one in notes)


def downbeats(midi):
    meter = meter_of(midi)
    return [round(time_s, 3) for time_s in midi.seconds(meter.ticks[meter.beat == 1]) if time_s < midi.duration_s]


@pytest.mark.parametrize(
    ("bars", "order"),
    [
        (["", OPEN, CLOSE, ""], "012123"),
        ([CLOSE, "", CLOSE], "001212"),
        ([OPEN, ""], "01"),
        ([CLOSE.replace("/>", ' times="3"/>'), ""], "0001"),
        (["", ending(1, CLOSE), ending(2, ""), "", CLOSE], "01023434"),
        (["", ending("1, 2", CLOSE), ending(3, "")], "010102"),
        (["", ending(1, ""), CLOSE, ending(2, "")], "01203"),
        (["", ending(1, CLOSE), ending(1, "")], "0102"),
        (["", ending(2, ""), ""], "012"),
        ([CLOSE, words("Fine"), words("D.C. al Fine")], "001201"),
        (["", ending(1, CLOSE), ending(2, words("", 'fine="yes"')), words("", 'dacapo="yes"')], "0102302"),
        (["", SEGNO, words("To Coda"), words("D.S. al Coda"), CODA], "0123124"),
        (["", CODA, words("D.C."), CODA], "012013"),
        ([words("Fine"), words("Menuetto da capo"), "<barline/>"], "0120"),
        ([words("dolce"), words("cresc. al fine"), ""], "012"),
    ],
)
def test_every_repeat_ending_and_jump_is_taken_as_a_player_would(bars, order):
    assert "".join(map(str, playing_order(score_document(score(bars), is_zipped=False)))) == order


@needs_extra
def test_a_tie_is_one_note_even_into_the_second_ending():
    bars = [note("C4", 4, START), ending(1, note("D4", 4) + CLOSE), ending(2, note("C4", 4, STOP))]
    assert played(score(bars)) == [(0, 2, 60), (2, 4, 62), (4, 8, 60)]


@needs_extra
def test_grace_notes_come_before_the_beat_and_small_notes_sound_and_muted_ones_do_not():
    graces = note("D4", 0, first="<grace/>") + note("E4", 0, first="<grace/>")
    muted = note("G4", 2).replace("<note>", '<note dynamics="0.00">')
    found = played(score([WHOLE, graces + note("F4", 2, first="<cue/>") + muted]))
    assert found == [(0, 2, 60), (1.88, 1.94, 62), (1.94, 2, 64), (2, 3, 65)]


@needs_extra
def test_a_tremolo_is_its_strokes():
    def mark(kind, more=""):
        return (
            f'<type>half</type>{more}<notations><ornaments><tremolo type="{kind}">1</tremolo></ornaments></notations>'
        )

    halved = "<time-modification><actual-notes>2</actual-notes><normal-notes>1</normal-notes></time-modification>"
    bar = note("C4", 2, mark("single")) + note("E4", 1, mark("start", halved)) + note("G4", 1, mark("stop", halved))
    assert played(score([bar])) == [(n / 4, (n + 1) / 4, pitch) for n, pitch in enumerate([60] * 4 + [64, 67] * 2)]


@needs_extra
def test_parts_keep_their_names_and_instruments_and_sound_at_concert_pitch():
    program = "<midi-instrument><midi-program>44</midi-program></midi-instrument>"
    entries = ["<part-name>Clarinet in Bb</part-name>", f"<part-name>Low</part-name>{program}"]
    transpose = "<transpose><chromatic>{}</chromatic><octave-change>{}</octave-change></transpose>".format
    in_a = f"<attributes>{transpose(-3, 0)}</attributes>"
    attributes = [f"<key><fifths>2</fifths></key>{transpose(-2, 0)}", transpose(0, -1)]
    midi = read_midi(
        score([note("D5", 4), in_a + note("D5", 4)], [note("C3", 4)] * 2, entries=entries, attributes=attributes)
    )
    assert midi.notes[["pitch", "program"]].tolist() == [(72, 71), (36, 43), (71, 71), (36, 43)]
    assert list(midi.part_names().values()) == ["Clarinet in Bb", "Low"]
    assert [one.sharps for one in key_signatures(midi)] == [0]


@needs_extra
def test_twenty_parts_keep_apart_and_none_becomes_drums():
    entries = [f"<midi-instrument><midi-program>{n + 1}</midi-program></midi-instrument>" for n in range(20)]
    assert read_midi(score(*[[WHOLE]] * 20, entries=entries)).pitched["program"].tolist() == list(range(20))


@needs_extra
def test_each_drum_of_a_kit_has_its_own_key():
    kit = "".join(
        f'<midi-instrument id="{key}"><midi-unpitched>{key + 1}</midi-unpitched></midi-instrument>' for key in (36, 42)
    )
    stroke = '<note>{}<unpitched/><duration>96</duration><instrument id="{}"/></note>'.format
    notes = read_midi(score([stroke("", 36) + stroke("<chord/>", 42) + stroke("", 42)], [WHOLE], entries=[kit])).notes
    assert sorted(notes[notes["drum"]][["start_s", "pitch"]].tolist()) == [(0, 36), (0, 42), (1, 42)]


@needs_extra
def test_a_tempo_comes_from_a_number_or_a_word_and_returns_with_its_bar():
    unit = "<beat-unit>quarter</beat-unit><beat-unit-dot/><per-minute>40</per-minute>"
    dotted = f"<direction><direction-type><metronome>{unit}</metronome></direction-type></direction>"
    bars = [words("Presto") + WHOLE, dotted + WHOLE, words("Allegro", 'tempo="240"') + WHOLE + CLOSE]
    lengths_s = [end_s - start_s for start_s, end_s, _ in played(score(bars))]
    assert lengths_s == pytest.approx([240 / 184, 4, 1] * 2, abs=0.002)


@needs_extra
@pytest.mark.parametrize(
    ("time", "quarters", "expected"),
    [
        ((3, 4), [1, 3, 2, 1, 3], [0.5, 2, 3.5]),  # a pickup, and a bar that is written as two
        ((6, 4), [4, 6, 6], [2, 5]),
        ((4, 4), [1 / 3, 4, 4], [0.167, 2.167]),
        ((2, 4), [2, 5.25, 2, 2], [0, 1, 3.625, 4.625]),  # a cadenza
        ((999, 4), [6, 6], [0, 3]),
    ],
)
def test_downbeats_are_the_scores(time, quarters, expected):
    midi = read_midi(score([note("C4", length) for length in quarters], [""] * len(quarters), time=time))
    assert downbeats(midi) == expected


@needs_extra
def test_a_word_that_is_printed_beyond_its_bar_does_not_lengthen_it():
    late = words("dolce").replace("<sound />", "<offset>24</offset>")
    assert downbeats(read_midi(score([WHOLE + late, WHOLE]))) == [0, 2]


@needs_extra
def test_a_pickup_fills_up_the_bar_that_sends_the_player_back_to_it():
    bars = [note("G4"), note("C5", 3), note("E5", 2) + CLOSE]
    assert downbeats(read_midi(score(bars, time=(3, 4)))) == [0.5, 2, 3.5, 5]


@needs_extra
def test_a_scores_bar_lines_are_not_mended_though_its_notes_go_in_threes():
    chords = [("C2", "E4", "G4"), ("F2", "A4", "C5"), ("G2", "B4", "D5")] * 12
    beats = [
        beat
        for bass, third, fifth in chords
        for beat in (note(bass), *[note(third) + note(fifth, first="<chord/>")] * 2)
    ]
    data = scores.as_midi(score(["".join(beats[n : n + 4]) for n in range(0, len(beats), 4)]))
    unmarked = data.replace(scores.MARK, bytes(len(scores.MARK)))
    assert [bar_lines_of(read_midi(one), shipped_networks()).mended.any() for one in (data, unmarked)] == [False, True]


@needs_extra
def test_each_time_through_has_its_own_verse():
    def sung(*verses, syllabic="single"):
        lyric = '<lyric number="{}"><syllabic>{}</syllabic><text>{}</text></lyric>'.format
        return note("C4", 2, "".join(lyric(n, syllabic, text) for n, text in enumerate(verses, 1)))

    bars = [sung("Schö", "Gu", syllabic="begin") + sung("ne", "te", syllabic="end"), sung("Nacht") * 2 + CLOSE]
    syllables = lyrics_of(read_midi(score(bars)))
    text = "".join(" " * (one.starts > WITHIN_WORD) + one.text for one in syllables)
    assert text == " Schöne Nacht Nacht Gute Nacht Nacht"
    assert [one.time_s for one in syllables] == list(range(8))


@needs_extra
@pytest.mark.parametrize(
    "saved",
    [
        zipped(PLAIN),
        b"\xef\xbb\xbf\r\n" + PLAIN.replace(b"\n", b"\r\n"),
        PLAIN.decode().encode("utf-16"),
        PLAIN.decode().encode("cp1252"),
        PLAIN.decode().replace("UTF-8", "ISO-8859-1").encode("latin-1"),
        PLAIN.replace(b"UTF-8", b"ISO-8859-1"),
        PLAIN.replace(b"UTF-8", b"no-such-encoding"),
    ],
    ids=range(7),
)
def test_a_score_reads_alike_however_it_was_saved(saved):
    assert scores.as_midi(saved) == scores.as_midi(PLAIN) != PLAIN


def mscz():
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("song.mscx", "<museScore/>")
    return file.getvalue()


@pytest.mark.parametrize(
    ("make", "sign"),
    [
        (mscz, "a MuseScore file. Export it as MusicXML"),
        (lambda: b'<?xml version="1.0"?>\n<museScore version="4.20"/>', "a MuseScore file"),
        (lambda: PLAIN[:-30], "cut-off XML"),
        (lambda: zipped(PLAIN)[:-30], "cut-off zip"),
        (lambda: PLAIN.replace(b"partwise", b"timewise"), "export it again"),
        (lambda: PLAIN.replace(b'.dtd">', b'.dtd" [<!ENTITY a "b">]>'), "declares entities"),
        (lambda: zipped(PLAIN + b" " * limits.MIDI_BYTES), "larger than the limit of 32 MB"),
        (lambda: score(["<a/>" * limits.SCORE_TAGS]), "XML tags"),
        (lambda: score(["<note/>" * limits.SCORE_SIGNS_IN_A_BAR]), "signs in one bar, more than the limit"),
        (lambda: score(["<note/>" * 100] * (limits.SCORE_SIGNS // 100)), "notes and other signs, more than the limit"),
        (lambda: score([""] * (limits.SCORE_BARS + 1)), "bars, more than the limit"),
        (lambda: score(*[[""]] * (limits.SCORE_PARTS + 1)), "parts, more than the limit"),
        pytest.param(lambda: score([note("r", 4)]), "the score has no notes", marks=needs_extra),
        pytest.param(lambda: PLAIN.replace(b">192<", b">long<"), "music21 cannot read part 1", marks=needs_extra),
        pytest.param(lambda: score([note("C4", 1e9)]), "durations are damaged", marks=needs_extra),
        pytest.param(
            lambda: score([WHOLE] * 400 + [CLOSE.replace("/>", ' times="999"/>')]),
            "with its repeats",
            marks=needs_extra,
        ),
    ],
)
def test_a_score_that_cannot_be_used_is_refused_with_the_cause(make, sign):
    with pytest.raises(UnusableFile, match=sign):
        read_midi(make())


@needs_extra
@pytest.mark.parametrize(("end", "sign"), [("", "100 notes. Split"), (CLOSE, "300 notes, with its repeats")])
def test_a_tremolos_strokes_and_the_repeats_count_towards_the_limit_on_notes(monkeypatch, end, sign):
    monkeypatch.setattr(limits, "MIDI_NOTES", int(sign[:3]))
    with pytest.raises(UnusableFile, match=sign):
        read_midi(score([note("C4", 16, TREMOLO) + end]))


def test_a_score_is_known_by_its_name_or_its_content_and_is_no_recording():
    files = {"a.mxl": zipped(PLAIN), "a.mscz": mscz(), "a.xml": PLAIN, "b.xml": b"<feed><score-partwise/></feed>"}
    for side, expected in (("midi", ["a.mxl", "a.mscz", "a.xml"]), ("audio", [])):
        assert [name for name, data in files.items() if belongs_to(side, name, lambda data=data: data)] == expected

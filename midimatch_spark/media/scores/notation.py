"""A score's bars as they sound, read by music21. Times are in quarter notes from the start of the bar."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, SubElement

from music21 import dynamics, expressions, instrument, key, meter, stream, tempo
from music21.musicxml.xmlToM21 import MusicXMLImporter

from midimatch_spark import limits
from midimatch_spark.errors import UnusableFile
from midimatch_spark.media.isolation import progressing
from midimatch_spark.media.scores.documents import EXPORT_AGAIN

# The children of each element that bear on the sound. The engraving is dropped: music21 spends most of its time on it,
# and fails on some. With no <staves>, a piano is one part.
_SOUNDING = {
    "measure": {"attributes", "note", "backup", "forward", "direction", "sound"},
    "attributes": {"divisions", "key", "time"},
    "direction": {"direction-type", "offset", "sound"},
    "direction-type": {"dynamics", "metronome", "words"},
    "note": {"grace", "chord", "pitch", "unpitched", "rest", "duration", "tie", "voice", "lyric"}
    | {"type", "dot", "time-modification"},
}
_SNARE = 38  # for a drum whose key the score does not give
_LEVEL = re.compile("p+|m[pf]|f+")  # the dynamics that last, as sforzando does not
_FIRST_TEMPO = re.compile(r"tempo (i|1|primo)\b", re.IGNORECASE)
_MOST_IN_SIGNATURE = 100  # its numbers added up. music21 takes ten seconds over 999/4.
_MOST_STROKES = 256  # of one tremolo


class Note(NamedTuple):
    """`grace` counts back from the note that a grace note leads to, and is 0 for any other."""

    start: float
    length: float
    pitch: int
    velocity: int
    program: int
    drum: bool
    tied_back: bool
    grace: int = 0


@dataclass
class Staff:
    """What one part has in one bar. `verses` has each verse's syllables, with a space after those that end a word."""

    notes: list[Note] = field(default_factory=list)
    verses: dict[int, list[tuple[float, str]]] = field(default_factory=lambda: defaultdict(list))


@dataclass
class Bar:
    """`time`, `key` and `tempi` are None or empty unless the bar changes them. Tempi are quarter notes a minute."""

    length: float = 0.0
    uncounted: bool = False  # as a pickup is
    time: tuple[int, int] | None = None
    key: tuple[int, bool] | None = None  # its sharps as it sounds, and whether it is minor
    tempi: dict[float, float] = field(default_factory=dict)
    staves: dict[int, Staff] = field(default_factory=dict)  # by part


class Score(NamedTuple):
    """The bars are in the written order, and `parts` are the parts' names."""

    title: str
    parts: list[str]
    bars: list[Bar]


class _Sound(NamedTuple):
    """What the XML says of one note, and music21 does not keep."""

    program: int
    drum_key: int | None
    is_drum: bool
    is_silent: bool
    tremolo: str | None
    tremolo_marks: int


def read_score(document: Element) -> Score:
    """Read the root element of a score, which stays as it is. Raises `UnusableFile` if music21 cannot."""
    listed = {one.get("id"): one for one in document.findall("part-list/score-part")}
    parts = document.findall("part")
    entries = [listed.get(part.get("id"), Element("score-part")) for part in parts]
    bars = [Bar() for _ in range(max((len(part.findall("measure")) for part in parts), default=0))]
    worded: dict[tuple[int, float], str] = {}
    room = limits.MIDI_NOTES
    for number, (part, entry) in progressing(enumerate(zip(parts, entries, strict=True))):
        try:
            room = _PartReader(part, entry, room).add_to(bars, number, worded)
        except (MemoryError, UnusableFile):
            raise
        except Exception as error:  # music21 lets a malformed value raise whatever it will
            cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
            raise UnusableFile(
                f"music21 cannot read part {number + 1} of the score ({cause}). {EXPORT_AGAIN}"
            ) from None
    if not any(staff.notes for bar in bars for staff in bar.staves.values()):
        raise UnusableFile("the score has no notes")
    _add_worded_tempi(bars, worded)
    title = document.findtext("movement-title") or document.findtext("work/work-title") or ""
    return Score(title, [entry.findtext("part-name") or "" for entry in entries], bars)


class _PartReader:
    """Goes through one part's bars, and keeps the transposition and the dynamic that are in force."""

    def __init__(self, part: Element, entry: Element, room: int) -> None:
        self._room = room  # for notes, of which a tremolo makes many
        self._measures = part.findall("measure")
        self._instruments = {one.get("id"): one for one in entry.findall("midi-instrument")}
        self._named_program = _program_named(entry.findtext("part-name") or "")
        self._sounds: list[_Sound] = []
        self._semitones = 0
        self._velocity = _velocity("mf")

    def add_to(self, bars: list[Bar], number: int, worded: dict[tuple[int, float], str]) -> int:
        """Add the part as that `number`, and give the room left. Its words go into `worded`, by bar and time."""
        for n, (measure, element) in progressing(enumerate(zip(self._parsed(), self._measures, strict=True))):
            bar, flat = bars[n], measure.flatten()
            if (transpose := element.find("attributes/transpose")) is not None:
                octaves = int(transpose.findtext("octave-change") or 0)
                self._semitones = round(float(transpose.findtext("chromatic") or 0)) + 12 * octaves
            if element.find("note") is not None:  # music21 fills an empty one with a whole bar's rest
                ends = (float(one.offset + one.quarterLength) for one in flat.notesAndRests)  # a word may lie beyond
                bar.length = max([bar.length, *ends])
            bar.uncounted |= element.get("implicit") == "yes"
            bar.staves[number] = self._staff(measure, flat)
            self._add_signatures(bar, flat, is_pitched=element.find("note/unpitched") is None)
            for mark in flat.getElementsByClass(tempo.MetronomeMark):
                if (mark.number or mark.numberSounding or 0) > 0:
                    bar.tempi.setdefault(float(mark.offset), mark.getQuarterBPM())
            for words in flat.getElementsByClass(expressions.TextExpression):
                if words.content.strip():
                    worded.setdefault((n, float(words.offset)), words.content.strip())
        return self._room

    def _parsed(self) -> list[Any]:
        root = Element("score-partwise")
        SubElement(SubElement(SubElement(root, "part-list"), "score-part", id="P"), "part-name")
        SubElement(root, "part", id="P").extend(map(self._pruned, self._measures))
        with warnings.catch_warnings(action="ignore"):
            return list(MusicXMLImporter().xmlRootToScore(root).parts[0].getElementsByClass(stream.Measure))

    def _pruned(self, element: Element) -> Element:
        """A copy with only what is `_SOUNDING`. music21 keeps no ids, so a footnote numbers each note's `_Sound`."""
        if element.tag == "forward" or (element.tag == "note" and element.find("rest") is not None):
            rest = Element("note")  # of its written length, even if it stands for a whole bar or ends one
            rest.extend([Element("rest"), *(child for child in element if child.tag in ("duration", "voice"))])
            return rest
        if element.tag not in _SOUNDING:
            return element
        copy = Element(element.tag)
        copy.extend(self._pruned(child) for child in element if child.tag in _SOUNDING[element.tag])
        if element.tag == "note":
            SubElement(copy, "footnote").text = str(len(self._sounds))
            self._sounds.append(self._sound_of(element))
        elif element.tag == "attributes":
            for time in copy.findall("time"):
                if sum(map(int, re.findall(r"\d+", " ".join(time.itertext())))) > _MOST_IN_SIGNATURE:
                    copy.remove(time)  # the bar still has the length of its notes
        elif element.tag == "direction" and element.find("sound[@tempo]") is not None:  # which is the one to play
            for kind in copy.findall("direction-type[metronome]"):
                copy.remove(kind)
        return copy

    def _sound_of(self, note: Element) -> _Sound:
        chosen, usual = note.find("instrument"), next(iter(self._instruments.values()), Element("midi-instrument"))
        own = usual if chosen is None else self._instruments.get(chosen.get("id"), usual)
        program, drum_key = (_from_one(own.findtext(name)) for name in ("midi-program", "midi-unpitched"))
        is_unpitched = note.find("unpitched") is not None
        # Not a <cue>: MuseScore calls every small note one, and a true cue is heard from another player.
        is_muted = float(note.get("dynamics") or 1) == 0
        tremolo = note.find("notations/ornaments/tremolo")
        return _Sound(
            self._named_program if program is None else program,
            _SNARE if drum_key is None and is_unpitched else drum_key,
            is_drum=is_unpitched or drum_key is not None or (own.findtext("midi-channel") or "").strip() == "10",
            is_silent=is_muted or (note.findtext("notehead") == "slash" and not is_unpitched),
            tremolo=None if tremolo is None else tremolo.get("type", "single"),
            tremolo_marks=0 if tremolo is None else min(int((tremolo.text or "").strip() or 3), 4),
        )

    def _add_signatures(self, bar: Bar, flat: Any, *, is_pitched: bool) -> None:
        for signature in flat.getElementsByClass(meter.TimeSignature):
            bar.time = bar.time or (signature.numerator, signature.denominator)
        for signature in flat.getElementsByClass(key.KeySignature):
            if is_pitched and bar.key is None and signature.sharps is not None:
                sharps = signature.sharps + (7 * self._semitones + 6) % 12 - 6
                sharps = sharps if abs(sharps) <= 7 else (sharps + 5) % 12 - 5
                bar.key = sharps, getattr(signature, "mode", None) == "minor"

    def _staff(self, measure: Any, flat: Any) -> Staff:
        levels = [(-1.0, self._velocity)]
        for mark in flat.getElementsByClass(dynamics.Dynamic):
            if _LEVEL.fullmatch(mark.value or ""):
                levels.append((float(mark.offset), _velocity(mark.value)))
        self._velocity = levels[-1][1]
        staff = Staff()
        for voice in (measure, *measure.voices):
            chords = [(float(one.offset), one) for one in voice.notes]
            for n, (start, chord) in enumerate(chords):
                velocity = [velocity for since, velocity in levels if since <= start][-1]
                staff.notes += self._notes(chords, n, velocity)
                for lyric in chord.lyrics:
                    if text := " ".join((lyric.text or "").split()):
                        ends_word = (lyric.components or [lyric])[-1].syllabic not in ("begin", "middle")
                        staff.verses[lyric.number].append((start, text + " " * ends_word))
        return staff

    def _notes(self, chords: list[tuple[float, Any]], n: int, velocity: int) -> Iterator[Note]:
        """Those of the nth of a voice's chords, each of which may be a single note."""
        chord = chords[n][1]
        notes = getattr(chord, "notes", [chord])
        members = [(note, self._sounds[int(note.editorial.footnotes[0].text)]) for note in notes]
        grace = 0
        while n + grace < len(chords) and chords[n + grace][1].duration.isGrace:
            grace += 1
        strokes = _strokes(chords[n][0], chord.duration, max((sound for _, sound in members), key=_marks))
        for note, sound in members:
            pitch = round(note.pitch.ps) + self._semitones if sound.drum_key is None else sound.drum_key
            tied_back = len(strokes) == 1 and note.tie is not None and note.tie.type in ("stop", "continue")
            if 0 <= pitch < 128 and not sound.is_silent:
                if (room := self._room - len(strokes)) < 0:
                    raise UnusableFile(f"more than the limit of {limits.MIDI_NOTES:,} notes. Split it.")
                self._room = room
                for start, length in strokes:
                    yield Note(start, length, pitch, velocity, sound.program, sound.is_drum, tied_back, grace)


def _marks(sound: _Sound) -> int:
    return sound.tremolo_marks


def _strokes(start: float, duration: Any, sound: _Sound) -> list[tuple[float, float]]:
    """The start and length of each stroke of a tremolo, or of a plain note's one."""
    length = float(duration.quarterLength)
    if not sound.tremolo_marks or not length:
        return [(start, length)]
    plain = min(duration.components[0].quarterLength / (2 - 0.5**duration.dots), 1)  # a flag counts as a mark
    tuplet = float(duration.aggregateTupletMultiplier())
    is_pair = sound.tremolo in ("start", "stop")  # two chords in turn, each written as long as both
    step = plain * tuplet * (2 if is_pair and tuplet <= 0.5 else 1) / 2**sound.tremolo_marks
    count = min(max(round(length / step), 1), _MOST_STROKES)
    step = length / count
    if not is_pair:
        return [(start + step * n, step) for n in range(count)]
    first = start if sound.tremolo == "start" else start - length + step
    return [(first + 2 * step * n, step) for n in range(count)]


def _add_worded_tempi(bars: list[Bar], worded: dict[tuple[int, float], str]) -> None:
    """Words such as "Allegro" set the tempo until a number does."""
    first, numbered = None, next((n for n, bar in enumerate(bars) if bar.tempi), len(bars))
    for (n, start), words in sorted(worded.items()):
        if n >= numbered:
            return
        known = [tempo.defaultTempoValues.get(word) for word in re.findall(r"[^\W\d]+", words.casefold())[:2]]
        if speed := first if _FIRST_TEMPO.match(words) else next(filter(None, known), None):
            bars[n].tempi[start] = speed
            first = first or speed


def _velocity(level: str) -> int:
    return round(127 * dynamics.Dynamic(level[:4]).volumeScalar)


def _from_one(text: str | None) -> int | None:
    """MusicXML counts programs and keys from 1."""
    return min(max(int(text) - 1, 0), 127) if text and text.strip().isdecimal() else None


def _program_named(name: str) -> int:
    with suppress(instrument.InstrumentException):
        return instrument.fromString(name[:80]).midiProgram or 0
    return 0

"""Write a score's bars out as a MIDI file: a first track with the signatures and tempi, and then one for each part."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import ceil
from typing import NamedTuple

from midimatch_spark import limits
from midimatch_spark.errors import UnusableFile
from midimatch_spark.media import smf
from midimatch_spark.media.channels import DRUM_CHANNEL
from midimatch_spark.media.scores import MARK, PICKUP
from midimatch_spark.media.scores.notation import Bar, Note, Score
from midimatch_spark.media.signatures import KeySignature, TimeSignature

_QUARTER = 960  # ticks
_USUAL_TEMPO, _SLOWEST, _FASTEST = 120.0, 4.0, 2000.0  # quarter notes a minute
_GRACE_S = 0.06
_ROUNDING = _QUARTER // 16  # ticks by which a bar's tuplets may fail to add up
_LONGEST_BAR = 1000 * _QUARTER
_LONGEST_NAME = 200  # characters
_PITCHED_CHANNELS = [channel for channel in range(16) if channel != DRUM_CHANNEL]

Track = list[tuple[int, bytes]]


class _Played(NamedTuple):
    """A bar at one of the times that it is played, which `turn` counts from 0. `start` and `length` are in ticks."""

    bar: Bar
    start: int
    length: int
    turn: int
    follows_on: bool  # from the bar that is written before it


@dataclass
class _Struck:
    start: int
    end: int
    note: Note


def played(score: Score, order: Sequence[int]) -> bytes:
    """Play the bars of those indices in turn. Raises `UnusableFile` if that passes a limit."""
    written = list(_with_all_in_force(score.bars))
    sizes = [sum(len(one.notes) + sum(map(len, one.verses.values())) for one in bar.staves.values()) for bar in written]
    if sum(sizes[n] + len(written[n].tempi) for n in order) > limits.MIDI_NOTES:
        raise UnusableFile(f"more than the limit of {limits.MIDI_NOTES:,} notes, with its repeats. Split it.")
    bars, start, turns = list[_Played](), 0, Counter[int]()
    for previous, n in zip([-1, *order], order, strict=False):
        bars.append(_Played(written[n], start, _length(written[n]), turns[n], n == previous + 1))
        start += bars[-1].length
        turns[n] += 1
    if start > smf.LARGEST_QUANTITY:
        raise UnusableFile(f"longer than the limit of {limits.MIDI_DURATION_S // 3600} hours for a score")
    marks = [MARK, PICKUP] if bars[0].length < _whole(bars[0].bar) else [MARK]
    first = [(0, smf.meta(smf.SEQUENCER, mark)) for mark in marks]
    first += [*_named(score.title), *_time_signatures(bars), *_keys_and_tempi(bars)]
    return smf.write([first, *(_track(bars, part, name) for part, name in enumerate(score.parts))], _QUARTER)


def _with_all_in_force(bars: Sequence[Bar]) -> Iterator[Bar]:
    """Give each bar the signatures and the tempo that it starts in, since the player may come to it from anywhere."""
    time, key, tempo = (4, 4), None, next((bar.tempi[min(bar.tempi)] for bar in bars[:2] if bar.tempi), _USUAL_TEMPO)
    for bar in bars:
        time, key = bar.time or time, bar.key or key
        tempi = {0.0: tempo} | {max(start, 0.0): one for start, one in sorted(bar.tempi.items())}
        tempo = tempi[max(tempi)]
        yield replace(bar, time=time, key=key, tempi=tempi)


def _ticks(quarters: float) -> int:
    return round(quarters * _QUARTER)


def _whole(bar: Bar) -> int:
    """The ticks that its time signature asks for."""
    assert bar.time
    return max(_ticks(4 * bar.time[0] / bar.time[1]), 1)


def _length(bar: Bar) -> int:
    if not 0 <= (length := _ticks(bar.length)) <= _LONGEST_BAR:
        raise UnusableFile(f"the score has a bar of {bar.length:g} quarter notes, so its durations are damaged")
    return _whole(bar) if not length or abs(length - _whole(bar)) < _ROUNDING else length


def _time_signatures(bars: Sequence[_Played]) -> Track:
    """A MIDI file has no bar lines. So a bar of another length than its signature says gets a signature of its own."""
    counted: list[_Played] = []
    for one in bars:
        if len(counted) > 1 and _is_upbeat(counted[-1], one):
            counted[-1] = counted[-1]._replace(length=counted[-1].length + one.length)
        else:
            counted.append(one)
    track: Track = []
    was_whole = False
    for one in counted:
        is_last = one is counted[-1] and one.length < _whole(one.bar) and len(counted) > 1
        numerator, denominator = _signature(one.bar, _whole(one.bar) if is_last else one.length, is_first=not track)
        message = TimeSignature(one.start, numerator, denominator).message()
        if not (was_whole and message == track[-1][1]):
            track.append((one.start, message))
        was_whole = one.length * denominator == 4 * _QUARTER * numerator
    return track


def _is_upbeat(before: _Played, one: _Played) -> bool:
    """Whether a bar has no downbeat: it fills up the one before, or is a short one that the score does not count."""
    fills_up = before.length + one.length <= _whole(before.bar)
    return one.length < _whole(one.bar) and (fills_up or one.bar.uncounted or not one.follows_on)


def _signature(bar: Bar, length: int, *, is_first: bool) -> tuple[int, int]:
    """The signature for a bar of `length` ticks. If none is exact, it is a longer one, which the next cuts short."""
    assert bar.time
    written = 1 << min(bar.time[1].bit_length() - 1, 6)
    for denominator in (written, 2 * written, 4 * written, 8 * written):
        numerator, rest = divmod(length * denominator, 4 * _QUARTER)
        keeps_beat = denominator == written or (is_first and length < _whole(bar))  # a pickup takes the next bar's
        if not rest and numerator < 256 and denominator <= 64 and keeps_beat:
            return numerator, denominator
    return min(ceil(length * written / (4 * _QUARTER)), 255), written


def _keys_and_tempi(bars: Sequence[_Played]) -> Track:
    track: Track = []
    key = tempo = None
    for bar, start, length, *_ in bars:
        if bar.key and bar.key != key:
            track.append((start, KeySignature(start, *(key := bar.key)).message()))
        for offset, new in sorted(bar.tempi.items()):
            if new != tempo and _ticks(offset) < length:
                tempo = new
                track.append((start + _ticks(offset), smf.meta(smf.TEMPO, round(1e6 * _quarter_s(new)).to_bytes(3))))
    return track


def _quarter_s(tempo: float) -> float:
    return 60 / min(max(tempo, _SLOWEST), _FASTEST)


def _named(name: str) -> Track:
    return [(0, smf.meta(smf.TRACK_NAME, " ".join(name.split())[:_LONGEST_NAME].encode()))] if name.strip() else []


def _track(bars: Sequence[_Played], part: int, name: str) -> Track:
    port, place = divmod(part, len(_PITCHED_CHANNELS))
    ends: Track = []
    starts: Track = []
    program = None
    for struck in _struck(bars, part):
        note = struck.note
        channel = DRUM_CHANNEL if note.drum else _PITCHED_CHANNELS[place]
        if not note.drum and note.program != program:
            starts.append((0 if program is None else struck.start, bytes([smf.PROGRAM | channel, note.program])))
            program = note.program
        starts.append((struck.start, bytes([smf.NOTE_ON | channel, note.pitch, note.velocity])))
        ends.append((struck.end, bytes([smf.NOTE_OFF | channel, note.pitch, 0])))
    return [*_named(name), (0, smf.meta(smf.PORT, bytes([port]))), *ends, *_lyrics(bars, part), *starts]


def _struck(bars: Sequence[_Played], part: int) -> list[_Struck]:
    """Ties are joined in the order of playing. Grace notes come just before the beat, so that their note is on it."""
    struck: list[_Struck] = []
    of_pitch = defaultdict[int, list[_Struck]](list)
    for bar, bar_start, *_ in bars:
        grace = _ticks(min(_GRACE_S / _quarter_s(bar.tempi[0]), 0.25))
        notes = bar.staves[part].notes if part in bar.staves else []
        for note in sorted(notes, key=lambda note: (note.start, -note.grace)):
            start = max(bar_start + _ticks(note.start) - note.grace * grace, 0)
            end = max(start + grace if note.grace else bar_start + _ticks(note.start + note.length), start + 1)
            held = min(of_pitch[note.pitch][-4:], key=lambda one: abs(one.end - start), default=None)
            if note.tied_back and held and held.start < start <= held.end + _QUARTER:
                held.end = max(held.end, end)
            else:
                struck.append(_Struck(start, end, note))
                of_pitch[note.pitch].append(struck[-1])
    return sorted(struck, key=lambda one: one.start)


def _lyrics(bars: Sequence[_Played], part: int) -> Track:
    """Each time that a bar is played it takes its next verse, or else its first. A sentence ends a line."""
    track: Track = []
    for bar, start, _, turn, _ in bars:
        if verses := bar.staves[part].verses if part in bar.staves else None:
            for offset, text in sorted(dict(verses.get(turn + 1) or verses[min(verses)]).items()):
                line_end = "\r" * text.endswith((". ", "! ", "? ", "; "))
                track.append((start + max(_ticks(offset), 0), smf.meta(smf.LYRIC, (text + line_end).encode())))
    return track

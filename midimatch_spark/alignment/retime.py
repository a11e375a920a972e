"""Write a MIDI file that plays in time with the recording, and in its key.

Events keep their places in the bar, and a new tempo map moves the bars. A passage that the players repeat is written
out again, and one that they skip is left out. A channel's transposition is written into its notes, so that readers
which know nothing of tuning messages get the right pitches too.
"""

from collections import defaultdict
from collections.abc import Sequence
from math import ceil
from typing import NamedTuple

import numpy as np

from midimatch_spark.alignment.aligner import Alignment
from midimatch_spark.alignment.placed import OwnTimes, placed_notes
from midimatch_spark.features.beats import meter_of
from midimatch_spark.media import smf
from midimatch_spark.media.lyrics import mended_words, sung_ticks
from midimatch_spark.media.midi import Midi
from midimatch_spark.media.scores import MARK, PICKUP
from midimatch_spark.media.signatures import KeySignature, key_signatures, time_signatures
from midimatch_spark.media.system_exclusive import CENTRE, is_reset, without_shifts

_SLOWEST = 0xFFFFFF  # microseconds for a beat
_REPLACED = (smf.TEMPO, smf.TIME_SIGNATURE, smf.KEY_SIGNATURE, smf.SMPTE_OFFSET)
_IN_ORDER = (0, 32, 6, 38, 96, 97, 98, 99, 100, 101, 121)  # banks, parameters and the reset need those around them
_WORDS = (smf.TEXT, smf.LYRIC, smf.MARKER, smf.CUE)
_FINE_ENOUGH = 1920  # ticks for a beat: a quarter of a millisecond at 120 beats a minute
_MOST_TICKS = 8_000_000  # pretty_midi takes a file of ten million for damaged
_SAME_TIME_S = 1e-4  # labels are rounded to this
_LONGEST_MESSAGE = 1_000_000  # bytes: mido reads none longer


class _Event(NamedTuple):
    """A message that is kept if `tick` is played. A syllable has its note's tick, and is written `lead` earlier."""

    tick: int
    track: int
    message: bytes
    lead: int = 0


def retimed_midi(
    midi: Midi, alignment: Alignment, keys: Sequence[tuple[float, bytes]] | None = None, own: OwnTimes | None = None
) -> bytes:
    """Write a type 1 file with the tracks of `midi`, on the recording's clock.

    `keys` take the place of the file's key signatures. Each is a time in the recording, in seconds, and a meta event.
    The first is written at the start. With `own`, a note leaves its place in the bar for where it is played.
    """
    sequence = midi.sequence
    meter = meter_of(midi)
    played_ticks = sum(np.ptp(midi.ticks(segment.midi_s)) for segment in alignment.segments)
    finer = min(ceil(_FINE_ENOUGH / sequence.ticks_per_beat), _MOST_TICKS / max(played_ticks, 1))
    resolution = int(np.clip(round(sequence.ticks_per_beat * (int(finer) or finer)), 24, 0x7FFF))
    scale = resolution / sequence.ticks_per_beat

    def ticks(times_s: np.ndarray) -> np.ndarray:
        return np.rint(midi.ticks(times_s) * scale).astype(np.int64)

    notes = alignment.moved(midi.notes)
    starts = ticks(notes["start_s"])
    ends = ticks(notes["end_s"])
    own_keys = key_signatures(midi) if keys is None else []
    events = _other_events(midi, own_keys, alignment, scale)
    signatures = {round(signature.tick * scale): signature.message() for signature in time_signatures(midi)}
    beats = np.rint(meter.ticks * scale).astype(np.int64)
    bars = beats[meter.beat == 1]
    latest = int(ends.max()) + 64 * resolution  # a stray event may lie days later
    tracks: dict[int, list[tuple[int, bytes]]] = defaultdict(list)
    clock = _Clock(resolution)
    moves = own and _Moves(midi, alignment, own)
    reached = 0  # the tick of the MIDI file at which the last passage ended
    since_beat = 0  # and how many ticks after a beat that is

    for number, segment in enumerate(alignment.segments):
        # The path is straight in seconds between its points, so it bends in ticks wherever the file's tempo changes.
        tempi_s = midi.tempo_times_s[
            (midi.tempo_times_s > segment.midi_s[0]) & (midi.tempo_times_s < segment.midi_s[-1])
        ]
        knots = np.unique(ticks(np.concatenate([segment.midi_s, tempi_s])))
        knots_s = segment.to_audio(midi.seconds(knots / scale))
        first = int(knots[0])
        last = int(knots[-1])
        final = number == len(alignment.segments) - 1
        # Empty ticks fill the time until the passage begins, and bring it in on its own part of the beat.
        index = min(int(np.searchsorted(beats, first, side="right")), len(beats) - 1)
        beat = int(beats[index] - beats[index - 1])
        gap_s = segment.audio_s[0] - clock.time_s
        pace = np.ptp(knots) / max(np.ptp(segment.audio_s), 1e-3)
        padding = (first - int(beats[index - 1]) - since_beat) % beat
        if gap_s > 0.003:
            fewest = ceil((gap_s * 1e6 / _SLOWEST * resolution - padding) / beat)
            padding += beat * max(round((gap_s * pace - padding) / beat), fewest, 0)
        shift = clock.tick + padding - first
        earliest = clock.tick
        for tick, time_s in zip(knots.tolist(), knots_s.tolist(), strict=True):
            clock.reach(tick + shift, time_s)

        in_force = signatures[max(tick for tick in signatures if tick <= first)]
        clock.events += [(0, in_force)] if not number else []
        clock.events += [
            (int(bar) + shift, in_force)
            for bar in bars[(bars >= first) & (bars < last)][:1]
            if bar not in signatures or bar == 0
        ]
        clock.events += [
            (tick + shift, message) for tick, message in signatures.items() if max(first, 1) <= tick < last
        ]
        if first < reached:  # going back undoes what was set since, such as a pedal or a bend
            from_s, to_s = midi.seconds(np.array([reached, first]) / scale)
            for _, status, a, b, port in midi.channels.leap(from_s, to_s).tolist():
                for part in notes["part"][notes["channel"] == 16 * port + (status & 0xF)][:1].tolist():
                    tracks[part // 16].append((first + shift, bytes([status, a, b])))
        for track, message in _caught_up(
            midi, events, reached if first >= reached else 0, first, words=not number and first <= starts[0]
        ):
            tracks[track].append((0 if not number else first + shift, message))
        until = np.inf if final and last >= starts[-1] else last
        for tick, track, message, lead in events:
            if first <= tick < until:
                tracks[track].append((max(int(min(tick - lead, latest, until)) + shift, earliest), message))
        # Drums may lead in, and ring on, beyond the pitched notes that the alignment follows.
        chosen = np.flatnonzero((starts >= max(first - (padding if not number else 0), 0)) & (starts < until))
        chosen = chosen[(starts[chosen] >= first) | notes["drum"][chosen]]
        stops = np.maximum(ends if final else np.minimum(ends, last), starts + 1)
        ons, offs = starts + shift, stops + shift
        if moves:
            chosen = np.setdiff1d(chosen, moves.apply(number, clock, ons, offs))
        for status, at in ((smf.NOTE_OFF, offs), (smf.NOTE_ON, ons)):
            struck = notes[chosen][["part", "channel", "pitch", "velocity"]].tolist()
            for tick, (part, channel, pitch, velocity) in zip(at[chosen].tolist(), struck, strict=True):
                tracks[part // 16].append((tick, bytes([status | channel % 16, pitch, velocity])))
        reached = last
        since_beat = last - int(beats[np.searchsorted(beats, last, side="right") - 1])

    def in_order(track: list[tuple[int, bytes]]) -> list[tuple[int, bytes]]:
        return sorted(track, key=lambda event: {smf.NOTE_OFF: 0, smf.NOTE_ON: 2}.get(event[1][0] & 0xF0, 1))

    clock.events += [
        (int(clock.ticks_at(time_s)) if n else 0, message) for n, (time_s, message) in enumerate(keys or ())
    ]
    tracks[0] = list(dict.fromkeys(clock.events)) + tracks[0]
    return smf.write([in_order(tracks[track]) for track in range(max(tracks) + 1)], resolution)


class _Clock:
    """Tempo changes that reach given ticks at given times. Each makes up for the rounding of those before."""

    def __init__(self, resolution: int) -> None:
        self.resolution = resolution
        self.tick = 0
        self.time_s = 0.0
        self.events: list[tuple[int, bytes]] = []
        self._ticks = [0]
        self._times_s = [0.0]

    def reach(self, tick: int, time_s: float) -> None:
        if tick > self.tick:
            beats = (tick - self.tick) / self.resolution
            tempo = min(max(round((time_s - self.time_s) / beats * 1e6), 1), _SLOWEST)
            self.events.append((self.tick, smf.meta(smf.TEMPO, tempo.to_bytes(3))))
            self.tick = tick
            self.time_s += beats * tempo / 1e6
            self._ticks.append(self.tick)
            self._times_s.append(self.time_s)

    def ticks_at(self, times_s: np.ndarray | float) -> np.ndarray:
        return np.rint(np.interp(times_s, self._times_s, self._ticks)).astype(np.int64)


class _Moves:
    """Takes notes from the path to their own times."""

    def __init__(self, midi: Midi, alignment: Alignment, own: OwnTimes) -> None:
        self._placed, self._source = placed_notes(midi, alignment)
        self._passage = alignment.passage_at(self._placed["start_s"])
        self._own = own
        lacking = np.setdiff1d(self._placed["part"], self._placed["part"][own.played])
        self._of_lacking_parts = np.flatnonzero(np.isin(midi.notes["part"], lacking))  # a lead-in is not placed

    def apply(self, passage: int, clock: _Clock, ons: np.ndarray, offs: np.ndarray) -> np.ndarray:
        """Change the ticks at which the file's notes go on and off in one passage, and list the unplayed ones."""
        mine = self._passage == passage
        for ticks, name in ((ons, "start_s"), (offs, "end_s")):
            own_s = getattr(self._own, name)
            moved = mine & (np.abs(own_s - self._placed[name]) > _SAME_TIME_S)
            ticks[self._source[moved]] = clock.ticks_at(own_s[moved])
        np.maximum(offs, ons + 1, out=offs)
        return np.append(self._source[mine & ~self._own.played], self._of_lacking_parts)


def _other_events(midi: Midi, keys: list[KeySignature], alignment: Alignment, scale: float) -> list[_Event]:
    """All but notes, tempi and meters, in order of time and in the new key. Ticks are multiplied by `scale`.

    What other readers would refuse is left out.
    """
    sequence = midi.sequence
    tunings = set(midi.channels.coarse_tunings().tolist())
    drums = set(midi.notes["channel"][midi.notes["drum"]] % 16)
    one_port = midi.notes["channel"].max() < 16
    index = np.flatnonzero(sequence.events["status"] >= smf.KEY_PRESSURE)
    sung = sung_ticks(midi)
    words = mended_words(midi)
    found = [_Event(round(key.tick * scale), 0, key.message(alignment.semitones)) for key in keys]
    for n, (own_tick, track, status, a, b, offset, size) in zip(
        index.tolist(), sequence.events[index].tolist(), strict=True
    ):
        payload = words.get(n, sequence.data[offset : offset + size])
        kind = status & 0xF0
        tick = round(sung.get(n, own_tick) * scale)
        if size > _LONGEST_MESSAGE or (status == smf.META and smf.META_SIZES.get(a, size) != size):
            continue
        if status == smf.META:
            if a not in _REPLACED and a < 0x80 and words.get(n) != b"" and payload not in (MARK, PICKUP):
                found.append(_Event(tick, track, smf.meta(a, payload), tick - round(own_tick * scale)))
        elif kind == smf.SYSEX:
            body = without_shifts(payload).removesuffix(b"\xf7")
            if status == smf.SYSEX and body.isascii():
                message = bytes([status]) + smf.quantity(len(body) + 1) + body + b"\xf7"
                found.append(_Event(tick, 0 if one_port and is_reset(payload) else track, message))  # before any set-up
        elif kind == smf.KEY_PRESSURE and status & 0xF not in drums:
            pitch = a + alignment.semitones + 12 * alignment.octaves.get(16 * track + (status & 0xF), 0)
            found.append(_Event(tick, track, bytes([status, min(max(pitch, 0), 127), b])))
        elif kind in (smf.PROGRAM, smf.PRESSURE):
            found.append(_Event(tick, track, bytes([status, a])))
        else:
            found.append(_Event(tick, track, bytes([status, a, CENTRE if n in tunings else b])))
    return sorted(found, key=lambda event: (event.tick, not _resets(event.message)))


def _resets(message: bytes) -> bool:
    return message[0] == smf.SYSEX and is_reset(message[2:])  # a reset is short, so its length takes one byte


def _caught_up(midi: Midi, events: list[_Event], start: int, stop: int, *, words: bool) -> list[tuple[int, bytes]]:
    """(track, message) that leave a player as the events from `start` to `stop` would, though all sent in one tick.

    With `words` the passage is the file's beginning, and the text before it is kept.
    """
    latest: dict[object, tuple[int, bytes]] = {}
    for n, (tick, track, message, _) in enumerate(events):
        status = message[0]
        kind = status & 0xF0
        if not start <= tick < stop:
            continue
        if _resets(message):
            latest = {key: kept for key, kept in latest.items() if kept[1][0] == smf.META or _resets(kept[1])}
        if status == smf.META and message[1] in _WORDS and not words:
            continue
        if status == smf.META:
            key: object = n if words else (track, message[1])
        elif status == smf.SYSEX or kind == smf.PROGRAM or (kind == smf.CONTROL and message[1] in _IN_ORDER):
            key = n
        else:
            key = (midi.channels.of_track[track, status & 0xF], message[: 2 if kind == smf.CONTROL else 1])
        latest.pop(key, None)
        latest[key] = track, message
    return list(latest.values())

"""Write a MIDI file that plays in time with the recording, and in its key.

Events keep their places in the bar, and a new tempo map moves the bars. A passage that the players repeat is written
out again, and one that they skip is left out.
"""

from collections import defaultdict
from collections.abc import Iterator
from math import ceil

import numpy as np

from midimatch_spark.alignment.aligner import Alignment, transposed
from midimatch_spark.features.beats import meter_of
from midimatch_spark.media import smf
from midimatch_spark.media.midi import Midi, drum_channels

_SLOWEST = 0xFFFFFF  # microseconds for a beat
_COMMON_TIME = smf.meta(smf.TIME_SIGNATURE, bytes([4, 2, 24, 8]))
_FROM_OLD_CLOCK = (smf.TEMPO, smf.TIME_SIGNATURE, 0x54)  # the last is an SMPTE offset
_PARAMETER_CONTROLS = (6, 38, 96, 97, 98, 99, 100, 101, 121)  # they mean something only in their order


def retimed_midi(midi: Midi, alignment: Alignment) -> bytes:
    sequence, meter = midi.sequence, meter_of(midi)
    resolution = min(round(sequence.ticks_per_beat * ceil(1920 / sequence.ticks_per_beat)), 0x7FFF)
    scale = resolution / sequence.ticks_per_beat

    def ticks(times_s: np.ndarray) -> np.ndarray:
        return np.rint(midi.ticks(times_s) * scale).astype(np.int64)

    notes = transposed(midi.notes, alignment.semitones)
    starts, ends = ticks(notes["start_s"]), ticks(notes["end_s"])
    events = [
        (round(tick * scale), track, message) for tick, track, message in _other_events(midi, alignment.semitones)
    ]
    signatures = {0: _COMMON_TIME} | {
        round(event["tick"] * scale): smf.meta(smf.TIME_SIGNATURE, sequence.payload(event))
        for event in sequence.metas(smf.TIME_SIGNATURE)
        if event["size"] == 4 and sequence.payload(event)[0] and sequence.payload(event)[1] <= 6
    }
    beats = np.rint(meter.ticks * scale).astype(np.int64)
    bars, latest = beats[meter.beat == 1], int(ends.max()) + 64 * resolution  # a stray event may lie days later
    tracks: dict[int, list[tuple[int, bytes]]] = defaultdict(list)
    clock, reached, since_beat = _Clock(resolution), 0, 0

    for number, segment in enumerate(alignment.segments):
        knots = ticks(segment.midi_s)
        first, last = int(knots[0]), int(knots[-1])
        final = number == len(alignment.segments) - 1
        # Empty ticks fill the time until the passage begins, and bring it in on its own part of the beat.
        index = min(int(np.searchsorted(beats, first, side="right")), len(beats) - 1)
        beat, gap_s = int(beats[index] - beats[index - 1]), segment.audio_s[0] - clock.time_s
        pace = np.ptp(knots) / np.ptp(segment.audio_s)
        padding = (first - int(beats[index - 1]) - since_beat) % beat
        if gap_s > 0.003:
            fewest = ceil((gap_s * 1e6 / _SLOWEST * resolution - padding) / beat)
            padding += beat * max(round((gap_s * pace - padding) / beat), fewest, 0)
        shift = clock.tick + padding - first
        for tick, time_s in zip(knots.tolist(), segment.audio_s.tolist(), strict=True):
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
        for track, message in _caught_up(
            events, reached if first >= reached else 0, first, words=not number and first <= starts[0]
        ):
            tracks[track].append((0 if not number else first + shift, message))
        until = np.inf if final and last >= starts[-1] else last
        for tick, track, message in events:
            if first <= tick < until:
                tracks[track].append((min(tick, latest) + shift, message))
        # Drums may lead in, and ring on, beyond the pitched notes that the alignment follows.
        chosen = np.flatnonzero((starts >= max(first - (padding if not number else 0), 0)) & (starts < until))
        chosen = chosen[(starts[chosen] >= first) | notes["drum"][chosen]]
        stops = np.maximum(ends if final else np.minimum(ends, last), starts + 1)
        for status, at in ((smf.NOTE_OFF, stops), (smf.NOTE_ON, starts)):
            keys = notes[chosen][["part", "channel", "pitch", "velocity"]].tolist()
            for tick, (part, channel, pitch, velocity) in zip((at[chosen] + shift).tolist(), keys, strict=True):
                tracks[part // 16].append((tick, bytes([status | channel, pitch, velocity])))
        reached, since_beat = last, last - int(beats[np.searchsorted(beats, last, side="right") - 1])

    def in_order(track: list[tuple[int, bytes]]) -> list[tuple[int, bytes]]:
        return sorted(track, key=lambda event: {smf.NOTE_OFF: 0, smf.NOTE_ON: 2}.get(event[1][0] & 0xF0, 1))

    tracks[0] = list(dict.fromkeys(clock.events)) + tracks[0]
    return smf.write([in_order(tracks[track]) for track in range(max(tracks) + 1)], resolution)


class _Clock:
    """Tempo changes that reach given ticks at given times. Each makes up for the rounding of those before."""

    def __init__(self, resolution: int) -> None:
        self.resolution, self.tick, self.time_s = resolution, 0, 0.0
        self.events: list[tuple[int, bytes]] = []

    def reach(self, tick: int, time_s: float) -> None:
        if tick > self.tick:
            beats = (tick - self.tick) / self.resolution
            tempo = min(max(round((time_s - self.time_s) / beats * 1e6), 1), _SLOWEST)
            self.events.append((self.tick, smf.meta(smf.TEMPO, tempo.to_bytes(3))))
            self.tick, self.time_s = tick, self.time_s + beats * tempo / 1e6


def _other_events(midi: Midi, semitones: int) -> Iterator[tuple[int, int, bytes]]:
    """(tick, track, message) of all but notes, tempi and meters, in order of time and in the new key."""
    sequence, drums = midi.sequence, drum_channels(midi.sequence)
    events = sequence.events[sequence.events["status"] >= smf.KEY_PRESSURE]
    for tick, track, status, a, b, offset, size in events[np.argsort(events["tick"], kind="stable")].tolist():
        payload, kind = sequence.data[offset : offset + size], status & 0xF0
        if status == smf.META and a == smf.KEY_SIGNATURE:
            sharps = int.from_bytes(payload[:1], signed=True)
            if size == 2 and abs(sharps) <= 7 and payload[1] <= 1:
                sharps = (sharps + 7 * semitones + 5) % 12 - 5 if semitones else sharps
                yield tick, 0, smf.meta(a, sharps.to_bytes(signed=True) + payload[1:])
        elif status == smf.META:
            if a not in _FROM_OLD_CLOCK and a < 0x80:
                yield tick, track, smf.meta(a, payload)
        elif kind == smf.SYSEX:
            if status == smf.SYSEX and payload[:-1].isascii():
                yield tick, track, bytes([status]) + smf.quantity(size) + payload
        elif kind == smf.KEY_PRESSURE and status & 0xF not in drums:
            yield tick, track, bytes([status, min(max(a + semitones, 0), 127), b])
        else:
            yield tick, track, bytes([status, a] if kind in (smf.PROGRAM, smf.PRESSURE) else [status, a, b])


def _caught_up(events: list[tuple[int, int, bytes]], start: int, stop: int, *, words: bool) -> list[tuple[int, bytes]]:
    """(track, message) that leave a player as the events from `start` to `stop` would.

    With `words` the passage is the file's beginning, and everything before it is kept.
    """
    latest: dict[object, tuple[int, bytes]] = {}
    for n, (tick, track, message) in enumerate(events):
        status, kind = message[0], message[0] & 0xF0
        if not start <= tick < stop:
            continue
        if words or status == smf.SYSEX or (kind == smf.CONTROL and message[1] in _PARAMETER_CONTROLS):
            key: object = n
        elif status == smf.META and message[1] in (1, 5, 6, 7):  # text, lyrics, markers and cues have their moment
            continue
        else:
            key = (track, message[: 2 if kind in (smf.CONTROL, smf.SYSEX) else 1])
        latest.pop(key, None)
        latest[key] = track, message
    return list(latest.values())

"""A MIDI file as notes and controls in seconds, as a player sounds them.

A *part* is the notes of one channel of one track. Pitches are MIDI note numbers and programs count from 0.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from midimatch_spark import limits
from midimatch_spark.errors import UnusableFile, naming
from midimatch_spark.jit import kernel
from midimatch_spark.media import games, smf
from midimatch_spark.media.channels import CONTROL as CONTROL
from midimatch_spark.media.channels import DRUM_CHANNEL as DRUM_CHANNEL
from midimatch_spark.media.channels import Channels, follow_channels
from midimatch_spark.media.keyswitches import keyswitches
from midimatch_spark.media.kits import kit_parts, on_drum_channel
from midimatch_spark.media.parts import Part, pitched_parts, track_names
from midimatch_spark.media.scores import as_midi

NOTE = np.dtype(
    [
        ("start_s", "f8"),
        ("end_s", "f8"),  # the key comes up
        ("release_s", "f8"),  # the sound is let go: later than end_s under the sustain pedal
        ("pitch", "i2"),  # the key, plus any transposition of its channel
        ("velocity", "i2"),
        ("channel", "i2"),  # 16 or more only where two ports share a channel
        ("program", "i2"),
        ("part", "i4"),  # 16 * track + channel % 16
        ("drum", "?"),
        ("volume", "f4"),  # channel volume times expression, 0 to 1
        ("bend", "f4"),  # semitones, in the middle of the note
    ]
)
DEFAULT_VOLUME = 100 / 127

_LONGEST_NAME = 80  # characters
_UNENDED_S = 4.0  # given to a note that is never switched off
_TAP_S = 0.01  # given to a note that is switched off in the tick that switches it on
_LAST_RING_S = 30.0  # how long after the last onset a note may go on
_STRAY_GAP_S = 300.0  # a few notes after this much silence are damage, not music
_PEDAL_S = 6.0  # the pedal holds a note no longer than it takes to die away


@dataclass(frozen=True)
class Midi:
    """`notes` and `controls` (controllers and bends) are sorted by time. No note is of no length."""

    sequence: smf.Sequence
    tempo_ticks: np.ndarray
    tempo_times_s: np.ndarray
    notes: np.ndarray
    channels: Channels
    repairs: tuple[str, ...]

    @cached_property
    def controls(self) -> np.ndarray:
        """List the `CONTROL` rows, which `synthesize` plays with the notes."""
        return self.channels.controls(self.duration_s + _PEDAL_S)

    @cached_property
    def pitched(self) -> np.ndarray:
        """List the notes that are not drums."""
        return _rows(self.notes, np.flatnonzero(~self.notes["drum"]))

    @property
    def duration_s(self) -> float:
        """Give the time at which the last key comes up."""
        return float(self.notes["end_s"].max())

    def seconds(self, ticks: np.ndarray) -> np.ndarray:
        """Convert ticks to seconds, by the file's tempo map."""
        return np.interp(ticks, self.tempo_ticks, self.tempo_times_s)

    def ticks(self, times_s: np.ndarray | float) -> np.ndarray:
        """Convert seconds to ticks, which are not rounded."""
        return np.interp(np.asarray(times_s), self.tempo_times_s, self.tempo_ticks)

    def part_names(self) -> dict[int, str]:
        """Give each part's track name, or an empty string."""
        names = {}
        for event in self.sequence.metas(smf.TRACK_NAME)[::-1]:  # so the first name of a track counts
            name = self.sequence.text(event)[:_LONGEST_NAME].replace("\u3000", " ")
            names[int(event["track"])] = "".join(filter(str.isprintable, name)).strip()
        return {int(part): names.get(part // 16, "") for part in np.unique(self.notes["part"])}


def load_midi(path: str | Path) -> Midi:
    """Read a local file. An `InputError` names it and the cause."""
    with naming(path), open(path, "rb") as file:
        return read_midi(file.read(limits.MIDI_BYTES + 1))


def read_midi(data: bytes) -> Midi:
    """Read a MIDI file's or a score's bytes. Raises `UnusableFile` if it has no pitched music, or is past a limit."""
    midi = _as_meant(_played(smf.parse(as_midi(data))))
    if not len(midi.pitched):
        raise UnusableFile("the MIDI file has only drums, and matching needs pitched notes")
    if midi.duration_s > limits.MIDI_DURATION_S:
        raise UnusableFile(f"longer than the limit of {limits.MIDI_DURATION_S // 3600} hours for a MIDI file")
    if midi.duration_s < limits.SHORTEST_S:
        raise UnusableFile(f"too short: {midi.duration_s:.1f} s, and matching needs {limits.SHORTEST_S:g} s")
    return midi


def sounding_pitch(notes: np.ndarray) -> np.ndarray:
    """Give the note number nearest to what is heard, with the bend. A drum keeps its key, which names the drum."""
    return np.rint(notes["pitch"] + notes["bend"] * ~notes["drum"]).clip(0, 127).astype(np.int64)


def _played(sequence: smf.Sequence) -> Midi:
    """The file as a synthesizer sounds it."""
    repairs = list(sequence.repairs)
    tempo_ticks, tempo_times_s = _tempo_map(sequence, repairs)
    events = sequence.events
    times_s = np.interp(events["tick"], tempo_ticks, tempo_times_s)
    kinds = events["status"] & 0xF0

    count = int(np.count_nonzero((kinds == smf.NOTE_ON) & (events["b"] > 0)))
    if not count:
        raise UnusableFile("the MIDI file has no notes")
    if count > limits.MIDI_NOTES:
        raise UnusableFile(f"{count:,} notes, more than the limit of {limits.MIDI_NOTES:,}")
    notes, channels = np.zeros(count, NOTE), follow_channels(sequence, times_s)
    unended = np.zeros(count, np.bool_)
    count = _pair_notes(events, times_s, channels.of_track, notes, unended)
    if sequence.cut_at:
        cuts_s = np.interp(list(sequence.cut_at.values()), tempo_ticks, tempo_times_s)
        _end_with_cut_tracks(notes[:count], unended[:count], dict(zip(sequence.cut_at, cuts_s.tolist(), strict=True)))
    order = np.argsort(notes["start_s"][:count], kind="stable")
    notes = _without_strays(_rows(notes, order), repairs)
    channels.apply(notes, _PEDAL_S)
    if (unended[order[: len(notes)]] & ~notes["drum"]).any():
        repairs.append("note that never ends")
    return Midi(sequence, tempo_ticks, tempo_times_s, notes, channels, tuple(dict.fromkeys(repairs)))


def _as_meant(midi: Midi) -> Midi:
    """The file as its author heard it: every drum is a drum, and no marker or keyswitch is a note."""
    names = track_names(midi.sequence)
    parts = pitched_parts(midi.notes, names)
    is_chart = games.is_chart(names, parts)
    if kits := kit_parts([part for part in parts if not (is_chart and games.is_own(part.names))], midi.sequence):
        midi = _with_drums(midi, kits)
        parts = pitched_parts(midi.notes, names)
    if is_chart:
        midi = _without(midi, np.flatnonzero(games.markers(midi.notes, names)), "markers of a game")
        parts = pitched_parts(midi.notes, names)
    return _without(midi, keyswitches(parts), "keyswitches")


def _with_drums(midi: Midi, kits: list[Part]) -> Midi:
    if midi.channels.keeps_drum_channel():
        midi = _played(on_drum_channel(midi.sequence, kits, DEFAULT_VOLUME))
    else:  # there they would be pitches too, so they stay where they are
        notes = midi.notes.copy()
        rows = np.concatenate([kit.rows for kit in kits])
        notes["drum"][rows] = True
        notes["program"][rows] = 0
        midi = replace(midi, notes=notes)
    return replace(midi, repairs=(*midi.repairs, "drums off channel 10"))


def _without(midi: Midi, rows: np.ndarray, what: str) -> Midi:
    """Leave out some notes that are no music, and name `what` they are among the repairs."""
    if not len(rows):
        return midi
    notes = np.delete(midi.notes, rows)
    if notes["drum"].all():
        raise UnusableFile(f"the MIDI file's keys are {what}, and matching needs pitched notes")
    return replace(midi, notes=notes, repairs=(*midi.repairs, what))


def _rows(notes: np.ndarray, index: np.ndarray) -> np.ndarray:
    return notes.take(index)  # many times faster than indexing, which copies field by field


def _tempo_map(sequence: smf.Sequence, repairs: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Ticks and seconds at each tempo change, and at one point past every event."""
    tempi = {0: 500_000}
    for event in () if sequence.fixed_tempo else sequence.metas(smf.TEMPO):
        microseconds = int.from_bytes(sequence.payload(event)[:3])
        if event["size"] >= 3 and microseconds:
            tempi[int(event["tick"])] = microseconds
        else:
            repairs.append("impossible tempo")
    for event in sequence.metas(smf.KEY_SIGNATURE):
        key = sequence.payload(event)
        if len(key) != 2 or 7 < key[0] < 249 or key[1] > 1:
            repairs.append("impossible key signature")
    ticks = np.array([*tempi, int(sequence.events["tick"].max(initial=0)) + (1 << 24)], np.float64)
    lengths_s = np.diff(ticks) * np.array(list(tempi.values())) / (1e6 * sequence.ticks_per_beat)
    return ticks, np.concatenate([[0], np.cumsum(lengths_s)])


@kernel
def _pair_notes(
    events: np.ndarray, times_s: np.ndarray, channels: np.ndarray, notes: np.ndarray, unended: np.ndarray
) -> int:
    """Fill in the notes' keys and times, track by track, and return their number.

    A key that is struck twice in one tick is one note. A key that is struck again before it is let go starts a run.
    If each stroke of the run gets its note-off in the end, the early note-offs belonged to the earlier strokes, and
    each note lasts until the next. If not, each note ends at the first note-off that follows it.
    """
    latest, down = np.full((16, 128), -1), np.zeros((16, 128), np.int64)  # note-ons that wait for a note-off
    in_run_after = np.full(len(notes), -1)
    count = 0
    for n in range(len(events)):
        event, now = events[n], times_s[n]
        if n and event["track"] != events[n - 1]["track"]:
            latest[:], down[:] = -1, 0
        kind, channel, key = event["status"] & 0xF0, event["status"] & 0xF, event["a"]
        if kind == smf.NOTE_ON and event["b"]:
            last = latest[channel, key]
            if last >= 0 and notes[last]["start_s"] == now:
                notes[last]["velocity"] = max(notes[last]["velocity"], event["b"])
                notes[last]["end_s"], unended[last] = now + _UNENDED_S, True
            else:
                if last >= 0:
                    notes[last]["end_s"], unended[last] = min(now, notes[last]["end_s"]), False
                note = notes[count]
                note["start_s"], note["end_s"], note["pitch"], note["velocity"] = now, now + _UNENDED_S, key, event["b"]
                note["channel"], note["part"] = channels[event["track"], channel], event["track"] * 16 + channel
                latest[channel, key], unended[count] = count, True
                in_run_after[count] = last if down[channel, key] else -1
                count += 1
            down[channel, key] += 1
        elif kind <= smf.NOTE_ON and down[channel, key]:
            last = latest[channel, key]
            down[channel, key] -= 1
            start_s = notes[last]["start_s"]
            if not down[channel, key]:
                notes[last]["end_s"], unended[last] = now if now > start_s else now + _TAP_S, False
                while in_run_after[last] >= 0:
                    earlier, in_run_after[last] = in_run_after[last], -1
                    notes[earlier]["end_s"], last = notes[last]["start_s"], earlier
            elif unended[last] and now > start_s:
                notes[last]["end_s"], unended[last] = now, False
        elif kind == smf.CONTROL and (key == 120 or key >= 123):  # all sound off, all notes off, or a change of mode
            for held_key in range(128):
                held = latest[channel, held_key]
                if down[channel, held_key] and now > notes[held]["start_s"]:
                    down[channel, held_key] = 0
                    if unended[held]:
                        notes[held]["end_s"], unended[held] = now, False
    return count


def _end_with_cut_tracks(notes: np.ndarray, unended: np.ndarray, cuts_s: dict[int, float]) -> None:
    """End the notes that are sounding where their track is cut off. Their note-offs were lost with the rest."""
    last_s = notes["end_s"][~unended].max(initial=0)
    for n in np.flatnonzero(unended).tolist():
        note = notes[n]
        cut_s = cuts_s.get(int(note["part"]) // 16, np.inf)
        if note["start_s"] < cut_s <= note["start_s"] + _LAST_RING_S:
            note["end_s"] = cut_s
        elif note["start_s"] == cut_s < last_s:  # the cut took the time of the note-off too
            note["end_s"] = min(note["end_s"], last_s)


def _without_strays(notes: np.ndarray, repairs: list[str]) -> np.ndarray:
    gaps = np.flatnonzero(np.diff(notes["start_s"]) > _STRAY_GAP_S) + 1
    gaps = gaps[gaps > 0.9 * len(notes)]
    if len(gaps):
        repairs.append("stray notes long after the end")
        notes = notes[: gaps[0]]
    last_s = notes["start_s"][-1] + _LAST_RING_S
    if notes["end_s"].max() > last_s:
        repairs.append("note that never ends")
        notes["end_s"] = np.minimum(notes["end_s"], last_s)
    return notes


def make_notes(
    start_s: np.ndarray, end_s: np.ndarray, pitch: np.ndarray, *, program: int = 0, channel: int = 0, velocity: int = 90
) -> np.ndarray:
    """Make the `NOTE` rows of one part from plain arrays."""
    notes = np.zeros(len(pitch), NOTE)
    notes["start_s"], notes["end_s"], notes["release_s"], notes["pitch"] = start_s, end_s, end_s, pitch
    notes["program"], notes["channel"], notes["part"], notes["velocity"] = program, channel, channel, velocity
    notes["drum"], notes["volume"] = channel == DRUM_CHANNEL, DEFAULT_VOLUME
    return notes


def write_notes(notes: np.ndarray, *, beat_s: float = 0.5) -> bytes:
    """Write a MIDI file of `notes` at one tempo, with a track for each channel."""
    tracks, resolution = [[(0, smf.meta(smf.TEMPO, round(beat_s * 1e6).to_bytes(3)))]], 960
    for channel in np.unique(notes["channel"]).tolist():
        part = notes[notes["channel"] == channel]
        starts, ends = (np.rint(part[field] / beat_s * resolution).astype(int) for field in ("start_s", "end_s"))
        port, channel = divmod(channel, 16)
        track = [(0, smf.meta(smf.PORT, bytes([port])))] if notes["channel"].max() >= 16 else []
        track.append((0, bytes([smf.PROGRAM | channel, part["program"][0]])))
        for status, ticks in ((smf.NOTE_OFF, np.maximum(ends, starts + 1)), (smf.NOTE_ON, starts)):
            keys = zip(ticks.tolist(), part["pitch"].tolist(), part["velocity"].tolist(), strict=True)
            track += [(tick, bytes([status | channel, pitch, velocity])) for tick, pitch, velocity in keys]
        tracks.append(track)
    return smf.write(tracks, resolution)

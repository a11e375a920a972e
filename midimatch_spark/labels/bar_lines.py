"""Judge a MIDI file's beats and bar lines by its own notes, and mend the bar lines that those contradict.

A network says how much each beat looks like a downbeat. It sees only a few beats around, so it favours no meter. The
bars are then the likeliest chain of meters, in which the written ones have a head start. Positions are in beats.
"""

from typing import NamedTuple

import numpy as np

from midimatch_spark.features.beats import Meter, meter_of
from midimatch_spark.features.cqt import moving_mean
from midimatch_spark.labels.frames import contrasts
from midimatch_spark.labels.network import Networks
from midimatch_spark.labels.paths import best_labels
from midimatch_spark.media.midi import Midi, sounding_pitch

# General MIDI keys of kicks, snares, cymbals that keep time, crashes and toms.
DRUMS = ((35, 36), (37, 38, 39, 40), (42, 44, 46, 51, 53, 54, 59, 69, 70), (49, 52, 55, 57), (41, 43, 45, 47, 48, 50))
_TIMEKEEPERS = 3  # the first kinds
_DIVISIONS = (1, 2, 3, 4, 6, 8, 12)  # of a beat
_ONE_ONSET_S = 0.03
_BY_CHANCE = 2.5  # over the root of their number, about the most that onsets gather on a grid that they ignore
_ON_THE_BEAT = 1 / 8  # of a beat
_AROUND = 13  # beats, against which one stands out

_COUNTS = (3, 4, 5, 7)  # the beats of a bar that is not written. Chords often change twice in a bar, or in every other.
_MOST_COUNT = 12
_DOWNBEAT_ODDS = np.log(1 / 3)  # among the beats that the network learnt from
_ODD_COST = 0.1  # in log odds, for each beat in five or seven
# Over a backbeat the middle of a bar may be stronger than its start, so only a weak downbeat speaks against the bar.
_SHIFTED_COST, _STRONGEST = 0.6, 4.0
_OTHER_START_COST, _NEW_METER_COST, _SHORT_BAR_COST = 5.0, 5.0, 5.0
_NEVER = 1e6


class _Belief(NamedTuple):
    """In the written bars: the log odds that each beat outside them costs, and that leaving them does."""

    beat_cost: float
    leaving_cost: float


# A sequencer starts with 4/4. Any other signature was meant, and composers write against it for bars on end.
_IN_DEFAULT, _IN_WRITTEN, _IN_SEVERAL = _Belief(0.3, 6.0), _Belief(0.5, 20.0), _Belief(1.0, 30.0)


class BarLines(NamedTuple):
    """A file's `meter`, mended. Each beat has its `strength` as a downbeat in log odds, and is `mended` or as written.

    `struck` counts the notes that start on each beat, and `drummed` says whether a drummer keeps time in it. `clicked`
    is near 1 if the notes keep to the notated beats, and near 0 if they were played in freely.
    """

    meter: Meter
    strength: np.ndarray
    mended: np.ndarray
    struck: np.ndarray
    drummed: np.ndarray
    clicked: float

    def at(self, ticks: np.ndarray) -> "BarLines":
        """Pick the beats at `ticks`."""
        rows = np.searchsorted(self.meter.ticks, ticks)
        meter = Meter(*(column[rows] for column in self.meter))
        return BarLines(
            meter, self.strength[rows], self.mended[rows], self.struck[rows], self.drummed[rows], self.clicked
        )


class BeatContents(NamedTuple):
    """What each beat has: its pitch classes, that of its lowest note, and its other `accents` and `drums`."""

    chroma: np.ndarray
    bass: np.ndarray
    accents: np.ndarray
    drums: np.ndarray


def bar_lines_of(midi: Midi, networks: Networks) -> BarLines:
    """Read a file's bars from its time signatures and its notes."""
    written = meter_of(midi)
    contents = beat_contents(midi, written)
    logits = networks["downbeats"].logits(downbeat_features(contents))[:, 0]
    starts = _in_beats(midi, written, midi.notes["start_s"])
    played = np.bincount(starts.astype(int), minlength=len(logits)) > 0
    strength = (logits - _DOWNBEAT_ODDS) * (moving_mean(played * 1.0, 3) > 0)
    nearest = np.rint(starts).astype(int)
    struck = np.bincount(nearest, np.abs(starts - nearest) < _ON_THE_BEAT / 2, len(logits))
    drummed = contents.drums[:, : 2 * _TIMEKEEPERS].any(axis=1)
    meter, mended = _mended(written, strength, drummed)
    return BarLines(meter, strength, mended, struck, drummed, clicked(midi, written))


def clicked(midi: Midi, meter: Meter) -> float:
    """Say, from 0 to 1, how much more closely than by chance the onsets gather at some division of the beat."""
    starts_s = midi.notes["start_s"]
    starts = _in_beats(midi, meter, starts_s)
    gathering = max(abs(np.exp(2j * np.pi * division * starts).mean()) for division in _DIVISIONS)
    onsets = len(np.unique(np.rint(starts_s / _ONE_ONSET_S)))
    return float(np.clip((gathering - _BY_CHANCE / np.sqrt(onsets) - 0.05) / 0.2, 0, 1))


def beat_contents(midi: Midi, meter: Meter) -> BeatContents:
    """Sum up the notes of each beat."""
    notes, count = midi.pitched, len(meter.ticks)
    starts, ends = (_in_beats(midi, meter, notes[edge]) for edge in ("start_s", "end_s"))
    pitch, lengths = sounding_pitch(notes), np.minimum(ends - starts, 4)
    beat = (starts + _ON_THE_BEAT).astype(int)
    on_beat = starts < beat + _ON_THE_BEAT

    # A note has a row for each beat in which it sounds.
    spans = np.maximum(np.ceil(starts + lengths - _ON_THE_BEAT).astype(int) - beat, 1)
    note = np.repeat(np.arange(len(notes)), spans)
    later = np.arange(len(note)) - np.repeat(spans.cumsum() - spans, spans)
    sounds_in = np.minimum(beat[note] + later, count - 1)
    heard = (np.minimum(ends[note], sounds_in + 1) - np.maximum(starts[note], sounds_in)).clip(0.25)
    chroma = np.sqrt(np.bincount(12 * sounds_in + pitch[note] % 12, heard, 12 * count)).reshape(count, 12)
    lowest, highest = np.full(count, 128), np.zeros(count, int)
    np.minimum.at(lowest, sounds_in, pitch[note])
    np.maximum.at(highest, sounds_in, pitch[note])
    sounding = lowest < 128

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(beat, values, count)

    def most(values: np.ndarray) -> np.ndarray:
        found = np.zeros(count)
        np.maximum.at(found, beat, values)
        return found

    is_bass, is_top = on_beat & (pitch == lowest[beat]), on_beat & (pitch == highest[beat])
    loudness = notes["velocity"] / np.median(notes["velocity"])
    accents = [
        *(np.log1p(total(values)) for values in (on_beat, ~on_beat, on_beat * lengths, ~on_beat * lengths)),
        *(np.sqrt(most(chosen * lengths)) for chosen in (on_beat, is_bass, is_top)),
        np.log1p(np.bincount(sounds_in, later > 0, count)),  # tied over
        np.where(total(on_beat) > 0, total(on_beat * loudness) / np.maximum(total(on_beat), 1), 1),
        np.where(sounding, lowest, np.median(lowest[sounding])) / 12,
        np.where(sounding, highest, np.median(highest[sounding])) / 12,
        sounding,
    ]
    bass = np.eye(12)[lowest % 12] * sounding[:, None]
    return BeatContents(chroma, bass, np.column_stack(accents), _drums(midi, meter))


def downbeat_features(contents: BeatContents) -> np.ndarray:
    """Gather what the network sees, as beats by values. Each is also given against the beats around."""
    chroma, bass, accents, drums = contents
    columns = [_change(pitches, beats) for pitches in (chroma, bass) for beats in (1, 2, 3)]
    for beats in (1, 2):
        is_new = _recent(chroma, beats)[: len(chroma)] == 0
        columns.append((chroma * is_new).sum(axis=1) / (chroma.sum(axis=1) + 0.1))
    # A bass that has a major or minor triad above it is likely the root.
    above = [(np.roll(bass, semitones, axis=1) * chroma).sum(axis=1) > 0 for semitones in (3, 4, 7)]
    columns.append((above[0] | above[1]) & above[2])
    values = np.column_stack([*columns, accents, drums])
    return np.column_stack([values, values - moving_mean(values, _AROUND)]).astype(np.float32)


def _in_beats(midi: Midi, meter: Meter, times_s: np.ndarray) -> np.ndarray:
    return np.interp(midi.ticks(times_s), meter.ticks, np.arange(len(meter.ticks)))


def _drums(midi: Midi, meter: Meter) -> np.ndarray:
    """Beats by the loudness of each kind of drum, on the beat and after it."""
    drums = midi.notes[midi.notes["drum"]]
    starts = _in_beats(midi, meter, drums["start_s"])
    beat = (starts + _ON_THE_BEAT).astype(int)
    on_beat = starts < beat + _ON_THE_BEAT
    levels = [drums["velocity"] / 100 * np.isin(drums["pitch"], keys) for keys in DRUMS]
    columns = [np.bincount(beat, level * when, len(meter.ticks)) for level in levels for when in (on_beat, ~on_beat)]
    return np.tanh(np.column_stack(columns))


def _recent(values: np.ndarray, beats: int) -> np.ndarray:
    """The sum of the `beats` rows before each row, and before as many rows beyond the end."""
    padded = np.pad(values, ((beats, beats), (0, 0)))
    return np.sum([padded[n : n + len(values) + beats] for n in range(beats)], axis=0)


def _change(pitches: np.ndarray, beats: int) -> np.ndarray:
    """How unlike the `beats` from each beat on are those before it."""
    sums = contrasts(_recent(pitches, beats))
    return np.square(sums[beats:] - sums[:-beats]).sum(axis=1) / 2


def _mended(written: Meter, strength: np.ndarray, drummed: np.ndarray) -> tuple[Meter, np.ndarray]:
    """A state is a place in a bar of some count. The first two, of count 0, are a written downbeat and another beat."""
    written_counts = _counts(written)
    usual = int(np.bincount(written_counts).argmax())
    kinds = sorted({*_COUNTS, usual} if 1 < usual <= _MOST_COUNT else _COUNTS)
    counts, places = np.transpose([(0, 0), (0, 1), *((count, place) for count in kinds for place in range(count))])

    signatures = np.unique(written.signature, axis=0).tolist()
    belief = _IN_DEFAULT if signatures == [[4, 4]] else _IN_WRITTEN if len(signatures) < 3 else _IN_SEVERAL
    is_odd = np.isin(counts, (5, 7)) & (counts != usual)
    is_shifted = (counts == 4) & (usual == 4)
    doubts = belief.beat_cost * (counts > 0) + _ODD_COST * is_odd + _SHIFTED_COST * np.outer(drummed, is_shifted)
    scores = np.minimum(strength, _STRONGEST)[:, None] * (places == 0) - doubts
    scores[:, 0] -= _NEVER * (written.beat != 1)
    scores[:, 1] -= _NEVER * (written.beat == 1)
    scores[0, 2:] -= _OTHER_START_COST
    states = best_labels(scores, _transition_costs(counts, places, belief))

    mended = counts[states] > 0
    beat = np.where(mended, places[states] + 1, written.beat)
    bar = np.cumsum(beat == 1)
    # A bar that is cut short has its own signature, unless it is the first or the last.
    length = np.where(
        (bar == 0) | (bar == bar[-1]), np.where(mended, counts[states], written_counts), np.bincount(bar)[bar]
    )
    changed = np.bincount(bar, mended | np.roll(mended & (beat == 1), -1))[bar] > 0
    signature = written.signature.copy()
    signature[changed, 0] = (length * (written.signature[:, 0] // written_counts))[changed]
    return Meter(written.ticks, bar, beat, signature), mended


def _counts(meter: Meter) -> np.ndarray:
    """The beats of a bar by each beat's time signature."""
    numerator, denominator = meter.signature.T
    return np.where((numerator % 3 == 0) & (numerator > 3) & (denominator >= 8), numerator // 3, numerator)


def _transition_costs(counts: np.ndarray, places: np.ndarray, belief: _Belief) -> np.ndarray:
    """From each state to each. A bar of another chain can begin on any beat, and cuts short the bar before it."""
    count, place = counts[:, None], places[:, None]
    cut_short = _SHORT_BAR_COST * (place < count - 1) + _NEVER * ((place == 0) & (count > 0))
    to_new_bar = np.where(count == 0, belief.leaving_cost, cut_short + _NEW_METER_COST * (count != counts))
    costs = np.where(places == 0, to_new_bar, _NEVER)
    costs[(count == counts) & (places == place + 1)] = 0
    costs[:2, :2] = 0
    return costs

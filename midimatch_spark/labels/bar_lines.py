"""Judge a MIDI file's beats and bar lines by its own notes, and mend the bar lines that those contradict.

A network says how much each beat looks like a downbeat. It sees only a few beats around, so it favours no meter. The
bars are then the likeliest chain of meters, in which the written ones have a head start. Positions are in beats.
"""

from typing import NamedTuple

import numpy as np

from midimatch_spark.features.beats import Meter, meter_of
from midimatch_spark.features.cqt import moving_mean
from midimatch_spark.features.network import Networks
from midimatch_spark.labels.frames import contrasts
from midimatch_spark.labels.paths import best_labels
from midimatch_spark.media.kits import CRASHES, HI_HATS, KICKS, RIDES, SHAKERS, SNARES, TOMS
from midimatch_spark.media.midi import Midi, sounding_pitch
from midimatch_spark.media.scores import is_from_score

DRUMS = (KICKS, SNARES, HI_HATS + RIDES + SHAKERS, CRASHES, TOMS)
_TIMEKEEPERS = 3  # the first kinds
_DIVISIONS = (1, 2, 3, 4, 6, 8, 12)  # of a beat
_ONE_ONSET_S = 0.03
_BY_CHANCE = 2.5  # over the root of their number, about the most that onsets gather on a grid that they ignore
_ON_THE_BEAT = 1 / 8  # of a beat
_AROUND = 13  # beats, against which one stands out

_COUNTS = (3, 4, 5, 6, 7)  # the beats of a bar that is not written. Not two, for chords often change twice in a bar.
_MOST_COUNT = 12
_DOWNBEAT_ODDS = np.log(1 / 3)  # among the beats that the network learnt from
_STRONGEST = 6.0  # so that no one accent makes a bar
# Costs in log odds: of each downbeat, and of each beat in an unwritten bar of more than four.
_DOWNBEAT_COST, _ODD_COST = 0.4, 0.1
_OTHER_START_COST, _NEW_METER_COST, _SHORT_BAR_COST = 5.0, 8.0, 8.0
_BOLDEST = 4.0  # times the network's log odds
_CLEAR = (2.5, 4.0)  # standard deviations between downbeats and other beats, over which the boldness grows
_FEWEST_BARS = 4  # that can show it
_NEVER = 1e6


class _Belief(NamedTuple):
    """In the written bars: the log odds that each beat outside them costs, and that leaving or rejoining them does."""

    beat_cost: float
    leaving_cost: float
    rejoining_cost: float


# A sequencer starts with 4/4. Any other signature was meant, and composers write against it for bars on end.
_IN_DEFAULT = _Belief(0.4, 12.0, 6.0)
_IN_WRITTEN = _Belief(0.6, 16.0, 16.0)
_IN_SEVERAL = _Belief(1.2, 30.0, 30.0)  # whoever wrote three signatures left none out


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
    """Read a file's bars from its time signatures and its notes. A score's are never mended."""
    written = meter_of(midi)
    contents = beat_contents(midi, written)
    # A drummer plays the middle of a bar much as its start, so half of the say goes to the pitches alone.
    views = [downbeat_features(one) for one in (contents, contents._replace(drums=0 * contents.drums))]
    logits = networks["downbeats"].logits(np.array(views))[..., 0].mean(axis=0)
    starts = _in_beats(midi, written, midi.notes["start_s"])
    played = np.bincount(starts.astype(int), minlength=len(logits)) > 0
    strength = (logits - _DOWNBEAT_ODDS) * (moving_mean(played * 1.0, 3) > 0)
    strength[np.flatnonzero(played)[-1] :] = 0  # the last beat stands out wherever it is in its bar
    nearest = np.rint(starts).astype(int)
    struck = np.bincount(nearest, np.abs(starts - nearest) < _ON_THE_BEAT / 2, len(logits))
    drummed = contents.drums[:, : 2 * _TIMEKEEPERS].sum(axis=1) > 0
    meter, mended = (written, np.zeros_like(played)) if is_from_score(midi.sequence) else _mended(written, strength)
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


def _mended(written: Meter, strength: np.ndarray) -> tuple[Meter, np.ndarray]:
    """The likeliest meter, and which of its beats are outside the written bars.

    The network is too unsure of a plain accompaniment, and too sure of a fugue, where it errs for bars on end. So a
    first, bold chain shows how well this file's downbeats stand out, and that says how bold the second is.
    """
    beat = _chain(written, strength, _BOLDEST)[0]
    downbeats, others = (strength[(strength != 0) & chosen] for chosen in (beat == 1, beat != 1))
    boldness = 1.0
    if min(len(downbeats), len(others)) >= _FEWEST_BARS:
        spread = np.sqrt((downbeats.var() + others.var()) / 2) + 1e-6
        boldness = np.interp((downbeats.mean() - others.mean()) / spread, _CLEAR, (1, _BOLDEST))
    beat, counts = _chain(written, strength, boldness)
    return _barred(written, beat, counts), counts > 0


def _chain(written: Meter, strength: np.ndarray, boldness: float) -> tuple[np.ndarray, np.ndarray]:
    """Each beat's number, and the count of its bar, which is 0 in a written one.

    A state is a place in a bar of some count. The first two are a written downbeat and any other written beat.
    """
    usual = int(np.bincount(_counts(written)).argmax())
    kinds = [count for count in _COUNTS if count % usual or usual == 1]  # a chord may well last two written bars
    kinds += [usual] * (1 < usual <= _MOST_COUNT)
    counts, places = np.transpose([(0, 0), (0, 1), *((count, place) for count in kinds for place in range(count))])

    signatures = np.unique(written.signature, axis=0).tolist()
    belief = _IN_DEFAULT if signatures == [[4, 4]] else _IN_WRITTEN if len(signatures) < 3 else _IN_SEVERAL
    gains = boldness * np.minimum(strength - _DOWNBEAT_COST * (strength != 0), _STRONGEST)
    doubts = belief.beat_cost * (counts > 0) + _ODD_COST * ((counts > 4) & (counts != usual))
    # And a written bar may well have two chords, so boldness does not make a strong beat within it speak against it.
    may_divide = np.tile((counts == usual) & _may_divide(counts, places), (len(gains), 1))
    may_divide[:, 1] = _may_divide(_counts(written), written.beat - 1)
    excused = np.maximum(gains, 0) * (1 - 1 / boldness)
    scores = np.where(places == 0, gains[:, None], excused[:, None] * may_divide) - doubts
    scores[:, 0] -= _NEVER * (written.beat != 1)
    scores[:, 1] -= _NEVER * (written.beat == 1)
    scores[0, 2:] -= _OTHER_START_COST
    states = best_labels(scores, _transition_costs(counts, places, belief))
    return np.where(counts[states] > 0, places[states] + 1, written.beat), counts[states]


def _may_divide(counts: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Whether a bar's second chord may come at each place, which counts from 0. In a bar of four that is the middle."""
    return (counts != 4) | (places == 2)


def _barred(written: Meter, beat: np.ndarray, counts: np.ndarray) -> Meter:
    """With the numbers and counts of a `_chain`, and the signatures that follow from them."""
    mended, written_counts = counts > 0, _counts(written)
    bar = np.cumsum(beat == 1)
    # A bar that is cut short has its own signature, unless it is the first or the last.
    length = np.where((bar == 0) | (bar == bar[-1]), np.where(mended, counts, written_counts), np.bincount(bar)[bar])
    changed = np.bincount(bar, mended | np.roll(mended & (beat == 1), -1))[bar] > 0
    signature = written.signature.copy()
    signature[changed, 0] = (length * (written.signature[:, 0] // written_counts))[changed]
    return Meter(written.ticks, bar, beat, signature)


def _counts(meter: Meter) -> np.ndarray:
    """The beats of a bar by each beat's time signature."""
    numerator, denominator = meter.signature.T
    return np.where((numerator % 3 == 0) & (numerator > 3) & (denominator >= 8), numerator // 3, numerator)


def _transition_costs(counts: np.ndarray, places: np.ndarray, belief: _Belief) -> np.ndarray:
    """From each state to each. A bar of another chain can begin on any beat, and cuts short the bar before it."""
    count, place = counts[:, None], places[:, None]
    cut_short = _SHORT_BAR_COST * (place < count - 1)
    to_new_bar = np.where(count == 0, belief.leaving_cost, cut_short + _NEW_METER_COST * (count != counts))
    to_new_bar[:, 0] = cut_short[:, 0] + belief.rejoining_cost
    costs = np.where((places == 0) & (place > 0), to_new_bar, _NEVER)  # no bar has one beat
    costs[(count == counts) & (places == place + 1)] = 0
    costs[:2, :2] = 0
    return costs

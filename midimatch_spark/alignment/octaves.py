"""Find the octave in which each part of an aligned MIDI file sounds.

The search knows a key only by its pitch class, and transcribers write single parts an octave off. So each note is tried
in several octaves. A small network scores each try from the recording's peaks at the note's harmonics, at those that
only a lower note has, and from what the other notes explain there. A move is made only if `hearing` agrees.
"""

from dataclasses import replace
from functools import cache
from importlib import resources

import numpy as np
from scipy.ndimage import minimum_filter1d
from scipy.special import log_softmax

from midimatch_spark.alignment.aligner import Alignment, transposed
from midimatch_spark.alignment.hearing import note_networks, start_beliefs
from midimatch_spark.alignment.patches import Patches, Spectra
from midimatch_spark.alignment.placed import placed_notes
from midimatch_spark.alignment.quality import MIN_QUALITY
from midimatch_spark.features import cqt
from midimatch_spark.media.midi import Midi, sounding_pitch
from midimatch_spark.media.weights import parse_weights

SHIFTS = np.arange(-2, 3)  # octaves that are tried, for the whole file and then for each part
_LOWEST, _BINS = 24, 87  # from 33 Hz to 4.7 kHz
_POOL = 2
FRAME_S = _POOL * cqt.FRAME_S
_HARMONICS = {0: 1.0, 12: 0.6, 19: 0.45, 24: 0.35, 28: 0.25, 31: 0.2, 36: 0.15}  # semitones up, and usual strengths
_INTERVALS = np.array([-24, -19, -12, -5, 0, 7, 12, 16, 19, 24, 28, 31])  # from a note, at which the network looks
_BEFORE, _LONGEST = 2, 5  # frames before a note, and of it, that it looks at
_RINGS_S = 2.0  # after which many instruments have died away
_MOST_NOTES, _MOST_PARTS = 128, 32  # of a part and of a file that are tried, which bounds the work
_USUAL_PITCH, _PITCH_SPREAD = 60, 14.0
_FEW_NOTES = 8  # count for half as much as many do
_WHOLE_MARGIN, _PART_MARGIN = 0.5, 3.0  # log odds that a move needs
_CLEARLY_HEARD, _HEARD_BETTER = 0.75, 0.1  # the mean probability of a moved part's notes, and its gain by the move

Network = dict[str, np.ndarray]


def with_octaves(alignment: Alignment, midi: Midi, samples: np.ndarray, spectra: Spectra) -> Alignment:
    """Give the alignment the `octaves` that its well-aligned stretches show. The `spectra` are those of the samples."""
    trusted = replace(alignment, octaves={}).at_least(MIN_QUALITY)
    if not trusted.segments:
        return alignment
    notes = placed_notes(midi, trusted).notes
    whole, own = confirmed(*octaves_of(notes, peaks_of(samples)), notes, spectra)
    octaves = {part: own.get(part, whole) for part in np.unique(midi.pitched["part"]).tolist()}
    return replace(alignment, octaves={part: by for part, by in octaves.items() if by})


def confirmed(whole: int, own: dict[int, int], notes: np.ndarray, spectra: Spectra) -> tuple[int, dict[int, int]]:
    """Keep those moves of `octaves_of` after which the notes are heard better, and a single part's only if clearly."""
    pitched = np.flatnonzero(~notes["drum"])

    def heard(octaves: np.ndarray | int, chosen: np.ndarray) -> float:
        patches = Patches(spectra, transposed(notes, 12 * octaves))
        some = chosen[:: len(chosen) // (2 * _MOST_NOTES) + 1]
        return float(start_beliefs(patches, some, note_networks()).sum(axis=1).mean())

    proposed = {part: by for part, by in own.items() if by != whole}
    if whole and heard(whole, pitched) < heard(0, pitched):
        whole = 0
    kept = {}
    for part, by in proposed.items():
        mine = pitched[notes["part"][pitched] == part]
        after = heard(np.where(notes["part"] == part, by, whole), mine)
        if after > max(_CLEARLY_HEARD, heard(whole, mine) + _HEARD_BETTER):
            kept[part] = by
    return whole, kept


def peaks_of(samples: np.ndarray) -> np.ndarray:
    """Give frames of `FRAME_S` by semitones: how far the log level stands above the valleys on either side."""
    magnitudes = cqt.cqt(samples, lowest=_LOWEST, bins=_BINS, tuning=cqt.estimate_tuning(samples), longest_s=0.4)
    levels = cqt.log_levels(cqt.pool(magnitudes, _POOL), context=33)
    peaks = levels - cqt.moving_mean(minimum_filter1d(levels, 5, axis=1).T, 3).T
    return peaks - np.quantile(peaks, 0.3, axis=0).astype(np.float32)


def octaves_of(notes: np.ndarray, peaks: np.ndarray, network: Network | None = None) -> tuple[int, dict[int, int]]:
    """Give the octaves by which some placed notes must move as a whole, and those of each part that has notes."""
    trial, network = Trial(notes, peaks), network or _shipped()
    if not len(trial.parts):
        return 0, {}
    odds = trial.by_part(network, trial.inputs(np.zeros(len(trial.parts), int), together=True))
    # A part that is far off counts no more than one that is clearly off, since it can be moved by itself.
    votes = np.average((odds - odds.max(axis=1, keepdims=True)).clip(-_PART_MARGIN), 0, np.sqrt(trial.counts))
    whole = int(SHIFTS[np.argmax(votes - _WHOLE_MARGIN * np.abs(SHIFTS))])
    shifts = np.full(len(trial.parts), whole)
    for _ in shifts:  # the clearest part moves first, for that changes what is left for the others to explain
        odds = trial.by_part(network, trial.inputs(shifts, together=False))
        margins = np.where(whole == SHIFTS, 0, _PART_MARGIN)
        gains = odds - margins - (odds - margins)[np.arange(len(shifts)), shifts - SHIFTS[0], None]
        if gains.max() <= 0:
            break
        index, best = divmod(int(gains.argmax()), len(SHIFTS))
        shifts[index] = SHIFTS[best]
    return whole, dict(zip(trial.parts.tolist(), shifts.tolist(), strict=True))


class Trial:
    """Some of each part's notes, against `peaks_of` their recording. `owner` is each one's index among the `parts`."""

    def __init__(self, notes: np.ndarray, peaks: np.ndarray) -> None:
        notes = notes[
            ~notes["drum"] & (notes["start_s"] > -FRAME_S / 2) & (notes["start_s"] < (len(peaks) - 1) * FRAME_S)
        ]
        parts, counts = np.unique(notes["part"], return_counts=True)
        most = np.sort(np.argsort(-counts, kind="stable")[:_MOST_PARTS])
        self.parts, self.counts = parts[most], counts[most]
        notes = notes[np.isin(notes["part"], self.parts)]
        owner, pitch = np.searchsorted(self.parts, notes["part"]), sounding_pitch(notes)
        first = np.rint(notes["start_s"] / FRAME_S).astype(int)
        end_s = np.minimum(notes["release_s"], notes["start_s"] + _RINGS_S)
        last = np.rint(end_s / FRAME_S).astype(int).clip(first + 1, len(peaks))
        loudness = np.sqrt(notes["velocity"] / 100 * notes["volume"])

        tried = [
            np.flatnonzero(owner == n)[:: count // _MOST_NOTES + 1] for n, count in enumerate(self.counts.tolist())
        ]
        chosen = np.concatenate([np.zeros(0, int), *tried])
        self.owner, self._pitch, self._loudness = owner[chosen], pitch[chosen], loudness[chosen]
        starts = first[chosen]
        self._spans = (starts, np.minimum(last[chosen], starts + _LONGEST)), ((starts - _BEFORE).clip(0), starts)
        # Each of these is (during, before) by notes by pitches. The last has the parts before that.
        self._audio = np.zeros((2, len(chosen), 128), np.float32)
        self._audio[..., _LOWEST : _LOWEST + _BINS] = self._means(peaks)
        self._midi = np.zeros((len(self.parts), *self._audio.shape), np.float32)
        for index in range(len(self.parts)):
            steps, mine = np.zeros((len(peaks) + 1, 128), np.float32), owner == index
            np.add.at(steps, (first[mine], pitch[mine]), loudness[mine])
            np.add.at(steps, (last[mine], pitch[mine]), -loudness[mine])
            self._midi[index] = self._means(steps.cumsum(axis=0).clip(0, 1))

    def inputs(self, shifts: np.ndarray, *, together: bool) -> np.ndarray:
        """Give notes by `SHIFTS` by values. The other parts are at their `shifts`, or move along if `together`."""
        number = np.arange(len(self.owner))
        moved = np.array([np.roll(part, 12 * by, axis=-1) for part, by in zip(self._midi, shifts, strict=True)])
        others = _with_harmonics(moved.sum(axis=0) - moved[self.owner, :, number].swapaxes(0, 1))
        own = _with_harmonics(self._midi[self.owner, :, number].swapaxes(0, 1))
        tried = self._pitch[:, None] + 12 * SHIFTS
        stays = np.broadcast_to(self._pitch[:, None], tried.shape)

        def around(levels: np.ndarray, pitches: np.ndarray) -> np.ndarray:
            return levels[:, number[:, None, None], (pitches[..., None] + _INTERVALS).clip(0, 127)]

        midi = np.tanh([*around(others, stays if together else tried), *around(own, stays)])
        length = np.diff(self._spans[0], axis=0).T / _LONGEST
        plain = np.broadcast_arrays((tried - 60) / 24, length, self._loudness[:, None])
        return np.concatenate([*around(self._audio, tried), *midi, np.stack(plain, -1)], axis=-1, dtype=np.float32)

    def by_part(self, network: Network, inputs: np.ndarray) -> np.ndarray:
        """Give parts by `SHIFTS`: the mean log probability of their notes, less for a part that has few."""
        for layer in range(len(network) // 2):
            inputs = (inputs.clip(0) if layer else inputs) @ network[f"{layer}.weight"].T + network[f"{layer}.bias"]
        # The network has also learnt which pitches are common, and that is nothing that the recording shows.
        rarity = ((self._pitch[:, None] + 12 * SHIFTS - _USUAL_PITCH) / _PITCH_SPREAD).clip(-2.5, 2.5) ** 2 / 2
        sums = np.zeros((len(self.parts), len(SHIFTS)))
        np.add.at(sums, self.owner, log_softmax(inputs[..., 0] + rarity, axis=1))
        return sums / (np.bincount(self.owner)[:, None] + _FEW_NOTES)

    def _means(self, frames: np.ndarray) -> np.ndarray:
        sums = np.concatenate([np.zeros_like(frames[:1]), frames.cumsum(axis=0)])
        return np.array([(sums[stop] - sums[start]) / (stop - start).clip(1)[:, None] for start, stop in self._spans])


def _with_harmonics(levels: np.ndarray) -> np.ndarray:
    spread = np.zeros_like(levels)
    for interval, strength in _HARMONICS.items():
        spread[..., interval:] += strength * levels[..., : 128 - interval]
    return spread


@cache
def _shipped() -> Network:
    data = (resources.files("midimatch_spark.alignment") / "octaves.safetensors").read_bytes()
    return dict(parse_weights(data, "octaves").arrays)

"""What the networks that listen for single notes see: a patch of the recording around each note, and of the score.

Pitches in a patch count from the note's own, so one network serves every pitch. Frame `n` is centred on `n * FRAME_S`.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter1d

from midimatch_spark.features import cqt
from midimatch_spark.media.analysis import Analysis
from midimatch_spark.media.audio import RATE
from midimatch_spark.media.kits import CRASHES, HI_HATS, KICKS, RIDES, SHAKERS, SNARES, TOMS
from midimatch_spark.media.midi import sounding_pitch
from midimatch_spark.media.recordings import Recording

_HOP_LENGTH = 256
FRAME_S = _HOP_LENGTH / RATE
_LOWEST, _BINS = 22, 90  # from 29 Hz to 5 kHz
_MARGIN = 36  # semitones of padding on either side, so that every pitch has all of its partials
_WIDTH = 128 + 2 * _MARGIN
_BANDS = 6
_THREE_SECONDS = 129  # frames
_RINGS_S = 3.0  # after which most instruments have died away

# Semitones from a note: its partials and the valleys beside them, and the notes that share partials with it.
_LEVELS_AT = np.array([-24, -19, -12, -5, -2, -1, 0, 1, 2, 7, 11, 12, 13, 18, 19, 20, 23, 24, 25, 28, 31, 34, 36])
_RISES_AT = np.array([-12, -1, 0, 1, 7, 12, 19, 24, 28, 31])
_STRUCK_AT = np.array([-28, -24, -19, -12, -5, 7, 12, 19])
_HELD_AT = np.array([-19, -12, -1, 0, 1, 12])

_DRUMS = (KICKS, SNARES, TOMS, HI_HATS + RIDES + CRASHES + SHAKERS)  # every other drum is of a fifth kind
_DRUM_PITCHES = np.array([36, 55, 45, 84, 67])  # where a patch looks for each kind


class Spectra(NamedTuple):
    """`levels` and their `rises` are frames by padded pitches. `broad` is frames by values that no pitch has."""

    levels: np.ndarray
    rises: np.ndarray
    broad: np.ndarray
    from_samples: bool


def spectra_of(recording: Recording) -> Spectra:
    """Describe an analysis, or mono samples at `RATE`."""
    return _of_analysis(recording) if isinstance(recording, Analysis) else _of_samples(recording)


def keys_of(notes: np.ndarray) -> np.ndarray:
    """Say what a listener could tell each note by: its sounding pitch, or from 128 on its kind of drum."""
    kinds = np.full(128, len(_DRUMS))
    for kind, drum_keys in enumerate(_DRUMS):
        kinds[list(drum_keys)] = kind
    pitch = sounding_pitch(notes)
    return np.where(notes["drum"], 128 + kinds[pitch], pitch)


class Patches:
    """The patches of some notes that are in the recording's time, key and octave."""

    def __init__(self, spectra: Spectra, notes: np.ndarray) -> None:
        self.spectra = spectra
        self.notes = notes
        self._keys = keys_of(notes)
        self._columns = _MARGIN + np.concatenate([np.arange(128), _DRUM_PITCHES])[self._keys]
        count = len(spectra.levels)
        first = np.rint(notes["start_s"] / FRAME_S).astype(int).clip(0, count - 1)
        ends_s = np.minimum(notes["release_s"], notes["start_s"] + _RINGS_S)
        stop = np.rint(ends_s / FRAME_S).astype(int).clip(first + 1, count)
        pitched = ~notes["drum"]

        self._struck = np.zeros((count, _WIDTH), bool)
        self._struck[first[pitched], self._columns[pitched]] = True
        self._by_key = np.zeros((count, 128 + len(_DRUM_PITCHES)), bool)
        self._by_key[first, self._keys] = True
        self._strokes = np.sqrt(np.column_stack([self._struck.sum(axis=1), self._by_key[:, 128:].sum(axis=1)]))
        steps = np.zeros((count + 1, _WIDTH), np.int16)
        np.add.at(steps, (first[pitched], self._columns[pitched]), 1)
        np.add.at(steps, (stop[pitched], self._columns[pitched]), -1)
        self._held = steps.cumsum(axis=0, dtype=np.int16) > 0

    def at(self, chosen: np.ndarray, times_s: np.ndarray) -> np.ndarray:
        """Give notes by steps by values. `chosen` are indices of notes, and `times_s` has a row of steps for each."""
        spectra, notes, keys = self.spectra, self.notes[chosen], self._keys[chosen]
        wanted = np.rint(times_s / FRAME_S).astype(int)
        frames = wanted.clip(0, len(spectra.levels) - 1)
        places = (frames * _WIDTH + self._columns[chosen, None])[..., None]
        around = [
            array.take(places + intervals)
            for array, intervals in (
                (spectra.levels, _LEVELS_AT),
                (spectra.rises, _RISES_AT),
                (self._struck, _STRUCK_AT),
                (self._held, _HELD_AT),
            )
        ]
        since_s = times_s - notes["start_s"][:, None]
        lengths_s = (notes["end_s"] - notes["start_s"]).clip(0.03, 8)[:, None]
        others = np.broadcast_arrays(
            self._by_key[frames, keys[:, None]],
            frames != wanted,
            np.tanh(since_s / 0.2),
            np.exp(-np.abs(since_s) / 0.05),
            np.tanh(since_s / lengths_s - 1),
            np.exp(-5 * np.abs(since_s / lengths_s - 1)),
            np.log(lengths_s),
            (self._columns[chosen, None] - _MARGIN - 60) / 24,
            (notes["program"] < 8)[:, None],  # a pianist lifts a key long before its sound ends
            *(keys[:, None] == 128 + kind for kind in range(len(_DRUM_PITCHES))),
        )
        everything = [
            *around,
            spectra.broad[frames],
            self._strokes[frames],
            np.stack(others, axis=-1, dtype=np.float32),
        ]
        return np.concatenate(everything, axis=-1, dtype=np.float32)


def _of_samples(samples: np.ndarray) -> Spectra:
    """Long filters tell the pitches apart, and short ones time them."""
    tuning = cqt.estimate_tuning(samples)
    fine, sharp = (
        cqt.cqt(
            samples, hop_length=_HOP_LENGTH, lowest=_LOWEST, bins=_BINS, tuning=tuning, cycles=cycles, longest_s=most
        )
        for cycles, most in ((36, 0.28), (24, 0.07))
    )
    levels, sharp_levels = (cqt.log_levels(one, context=_THREE_SECONDS, lift=10) for one in (fine, sharp))
    # Drums fill the valleys between the partials.
    valleys = minimum_filter1d(sharp_levels, 3, axis=1).reshape(len(levels), _BANDS, -1).mean(axis=2)
    loudness = sharp.mean(axis=1)
    broad = np.column_stack([valleys, _change(valleys), np.log(loudness / (loudness.mean() + 1e-12) + 0.01)])
    padding = ((0, 0), (_MARGIN + _LOWEST, _WIDTH - _MARGIN - _LOWEST - _BINS))
    return Spectra(np.pad(levels, padding), np.pad(_change(sharp_levels), padding), broad, from_samples=True)


def _of_analysis(analysis: Analysis) -> Spectra:
    """Every octave has the segment's pitch strengths. Nothing is taken from its timbre, which cannot be imitated."""
    times_s = (np.arange(int(analysis.duration_s / FRAME_S) + 1) + 0.5) * FRAME_S
    segment = (np.searchsorted(analysis.starts_s, times_s, side="right") - 1).clip(0)
    chroma = analysis.pitches[segment].astype(np.float32)
    loudness = ((analysis.loudness_db[segment] - np.quantile(analysis.loudness_db, 0.9)) / 20).clip(-2, 1)
    starts = np.diff(segment, prepend=-1) > 0
    broad = np.column_stack([starts, loudness, _change(loudness), chroma.mean(axis=1)]).astype(np.float32)
    classes = (np.arange(_WIDTH) - _MARGIN) % 12
    return Spectra(chroma.take(classes, axis=1), _change(chroma).take(classes, axis=1), broad, from_samples=False)


def _change(frames: np.ndarray) -> np.ndarray:
    return np.diff(frames, axis=0, prepend=np.zeros_like(frames[:1]))

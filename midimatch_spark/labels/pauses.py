"""Find where the players have stopped for so long that no beat goes on and no chord is held."""

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from midimatch_spark.features.cqt import moving_mean
from midimatch_spark.labels.audio_features import AudioFeatures
from midimatch_spark.labels.frames import FRAME_S, contrasts
from midimatch_spark.labels.votes import Votes

_SHORTEST_S = 3.0  # a band counts on through a bar's rest
# In the units of `AudioFeatures.loudness`: 40, 30 and 22 dB under the loud parts.
_SILENT, _AUDIBLE, _HUSHED = -1.0, -0.75, -0.55
_COUGH_FRAMES = 9  # a noise of under half as many does not end a pause
_RINGING, _RING_FRAMES = 0.6, 21  # a correlation with the files' pitches, over a second
_SWELL, _FADED = 0.02, 0.2  # a rise of about 1 dB in a frame, and a fall of 8 dB
_EARLY_S = 3 * FRAME_S  # a beat may lie this far from where the sound swells
_RELEASE_S = 1.0  # the longest that it takes to die away once the players let go


def pauses_of(audio: AudioFeatures, votes: Votes) -> np.ndarray:
    """Give the start and the end of each pause, in seconds.

    A hall is never silent, and a pianissimo is hardly louder. So a hush is a pause only if the files start no note
    in it, and their last chord has died away.
    """
    loudness = median_filter(audio.loudness, _COUGH_FRAMES)
    at_rest = (votes.voters > 0) & (maximum_filter1d(votes.strokes.max(axis=1), 3) == 0)
    fit = np.einsum("ij,ij->i", contrasts(votes.harmony.sum(axis=1)), contrasts(audio.chroma))
    rings = moving_mean(fit, _RING_FRAMES) > _RINGING
    stopped = (loudness <= _SILENT) | ((loudness < _HUSHED) & at_rest & ~rings)
    pauses_s = np.flatnonzero(np.diff(stopped, prepend=False, append=False)).reshape(-1, 2) * FRAME_S
    return pauses_s[np.diff(pauses_s)[:, 0] >= _SHORTEST_S]


def without_beats(pauses_s: np.ndarray, audio: AudioFeatures) -> np.ndarray:
    """Move the pauses to where no beat lies: from when the last sound dies away, until just before the next."""
    starts_s = _let_go_s(pauses_s[:, 0], audio) * (pauses_s[:, 0] > 0)
    return np.column_stack([starts_s, pauses_s[:, 1] - _EARLY_S])


def stretches_between(pauses_s: np.ndarray, audio: AudioFeatures) -> np.ndarray:
    """Give the first and the last time at which a beat may lie, for each stretch of music."""
    first_s, last_s = np.flatnonzero(audio.loudness > _AUDIBLE)[[0, -1]] * FRAME_S
    if audio.loudness[-1] <= _AUDIBLE:
        last_s = _let_go_s(last_s, audio)
    stops_s, resumes_s = without_beats(pauses_s, audio).T
    starts_s = np.append(-_EARLY_S, resumes_s).clip(first_s - _EARLY_S)
    ends_s = np.append(stops_s, last_s).clip(None, min(last_s, audio.duration_s - FRAME_S))
    return np.column_stack([starts_s, ends_s])[starts_s < ends_s]


def in_pause(times_s: np.ndarray, pauses_s: np.ndarray) -> np.ndarray:
    """Say of each time whether it lies in a pause."""
    return np.searchsorted(pauses_s[:, 0], times_s, side="right") > np.searchsorted(pauses_s[:, 1], times_s)


def _let_go_s(silent_s: np.ndarray, audio: AudioFeatures) -> np.ndarray:
    """Before each time at which silence falls, that from which the sound only dies away."""
    swells_s = np.append(0, np.flatnonzero(np.diff(audio.loudness) > _SWELL) + 1) * FRAME_S
    struck_s = swells_s[np.searchsorted(swells_s, silent_s, side="right") - 1]
    is_full = audio.loudness > maximum_filter1d(audio.loudness, round(2 * _RELEASE_S / FRAME_S) + 1) - _FADED
    full_s = np.append(0, np.flatnonzero(is_full & (audio.loudness > _HUSHED))) * FRAME_S
    held_s = full_s[np.searchsorted(full_s, silent_s, side="right") - 1]
    return np.clip(np.maximum(struck_s + _EARLY_S, held_s - 2 * _EARLY_S), silent_s - _RELEASE_S, silent_s)

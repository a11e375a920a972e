"""Give a triad its seventh and its bass note.

Whether experts hear a seventh goes by the song more than by the beat, and a network learns a hundred songs by rote.
So a regression sees only a few pitches: in the step, in the whole chord, and wherever the song has that chord.
"""

from itertools import pairwise

import numpy as np

from midimatch_spark.features.network import Networks
from midimatch_spark.labels.chord_names import DEGREES, NO_CHORD, PITCH_NAMES, QUALITIES
from midimatch_spark.labels.paths import steady_runs

_CHANNELS = 11  # of `chord_features`
_SEVENTHS = [10, 11]  # semitones above the root
_PLAYED = 0.3  # of the loudest pitch
_HEARD = -0.12  # against the mean of the pitches. A seventh is no overtone of the bass, and so is faint.
# In log odds. The regression is kept so small that it leans to no seventh, even where one is plain to hear.
_SEVENTH_GAIN, _PLAIN_GAIN = 0.2, 1.5
_AS_LOUD = 0.7  # as the fifth
_CHANGE_COST = 2.5  # in log probability, of a change of the seventh or the bass note alone


def detailed(inputs: np.ndarray, labels: np.ndarray, networks: Networks) -> list[tuple[int, int, str]]:
    """From `chord_inputs` and the steps' labels, give each chord's first step, the step after it, and its name."""
    own = from_own_roots(inputs, labels)
    features = seventh_features(own, labels)
    of_major, of_others = (networks[f"sevenths_of_{kind}"].logits(features) for kind in ("major", "others"))
    sevenths = np.where(labels[:, None] < 12, of_major, of_others)
    sevenths[:, 1:] += _SEVENTH_GAIN + _PLAIN_GAIN * _are_plain(own, labels)
    basses = networks["bass_notes"].logits(own)
    scores = (sevenths[:, :, None] + basses[:, None]).reshape(len(labels), -1) * (labels[:, None] != NO_CHORD)
    chords = []
    for first, stop in pairwise([*np.flatnonzero(np.diff(labels, prepend=-1)).tolist(), len(labels)]):
        for start, end, detail in steady_runs(scores[first:stop], np.full(stop - first, _CHANGE_COST)):
            chords.append((first + start, first + end, _name(int(labels[first]), *divmod(detail, 12))))
    return chords


def from_own_roots(inputs: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Of 12 roots by steps by values, take each step as its own chord's root sees it."""
    return inputs[labels % 12, np.arange(len(labels))]


def seventh_features(own: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Gather what the regressions see, as steps by values, out of `from_own_roots`."""
    channels = _channels(own)
    backing, bass, heard = (channels[first : first + 2].mean(axis=0) for first in (0, 2, 6))
    tune, heard_in_repeats, played_scale, heard_scale = channels[[5, 8, 9, 10]]
    sevenths = np.hstack([one[:, _SEVENTHS] for one in (backing, heard, bass, tune, heard_in_repeats)])
    step = np.hstack([sevenths, backing[:, _SEVENTHS] > _PLAYED, backing[:, [0, 2, 7, 9]], heard[:, [0, 2, 9]]])
    run = _runs(labels)
    # How given to sevenths the song is, in its backing and its sound, over major and over minor triads.
    habits = [sevenths[kind, :4].sum(axis=0) / (kind.sum() + 4) for kind in (labels // 12 == 0, labels // 12 == 1)]
    following = np.roll(labels[np.diff(labels, prepend=-1) != 0], -1)[run]
    columns = [
        *(step, _means_by(run, step), _means_by(labels, step)),
        np.tile(np.concatenate(habits), (len(labels), 1)),
        (following - labels) % 12 == 5,  # a dominant
        np.log(np.bincount(run)[run]),
        np.bincount(labels)[labels] / len(labels),
        played_scale[:, [*_SEVENTHS, 5, 6]],
        heard_scale[:, _SEVENTHS],
        own[:, 12 * _CHANNELS],  # whether a file is aligned
    ]
    return np.column_stack(columns).astype(np.float32)


def _are_plain(own: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Steps by both sevenths: whether the files hold it as they do the fifth, and the recording does not lack it."""
    channels = _channels(own)
    backing, heard = (_means_by(_runs(labels), channels[first : first + 2].mean(axis=0)) for first in (0, 6))
    played = np.maximum(backing, _means_by(_runs(labels), channels[5]))  # a lone piano is all tune
    is_held = played[:, _SEVENTHS] > np.maximum(_AS_LOUD * played[:, [7]], _PLAYED)
    return is_held & (heard[:, _SEVENTHS] > _HEARD)


def _channels(own: np.ndarray) -> np.ndarray:
    """Channels by steps by pitches."""
    return own[:, : 12 * _CHANNELS].reshape(-1, _CHANNELS, 12).swapaxes(0, 1)


def _runs(labels: np.ndarray) -> np.ndarray:
    return np.cumsum(np.diff(labels, prepend=-1) != 0) - 1


def _means_by(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each row, the mean of the rows of its group."""
    sums = np.column_stack([np.bincount(groups, column) for column in values.T])
    return sums[groups] / np.bincount(groups)[groups, None]


def _name(label: int, seventh: int, bass: int) -> str:
    triad, root = divmod(label, 12)
    return "N" if label == NO_CHORD else f"{PITCH_NAMES[root]}:{QUALITIES[triad][seventh]}{DEGREES[bass]}"

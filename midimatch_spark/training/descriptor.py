"""Learn the projection that turns lagged products into descriptors.

It is linear discriminant analysis on the leading principal components: the directions in which songs differ most from
each other, measured against how two renderings of one song differ. That has a closed form, and needs few songs.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.linalg import eigh

from midimatch_spark.features.cqt import unit_rows
from midimatch_spark.hashing.descriptors import Describer, Lags, Source
from midimatch_spark.hashing.space import DESCRIPTOR_SIZE
from midimatch_spark.training.reference import WINDOW

LAGS = Lags(WINDOW // 2, (0, 1, 2, 4, 7, 12, 20, 34))
_COMPONENTS = 500
_SPARE = 100  # more components, which make the leading ones of a randomised decomposition exact enough
_SAMPLES = 3  # rows of each file that the components are found from
_SHRINKAGE = 1.0  # of the mean variance within a song, added in every direction. Less does worse on new songs.
_EVENING = 0.25  # the power of its spread between songs that each direction is divided by

Rendering = tuple[Source, np.ndarray]  # and its `LAGS.products`


def learn_describer(songs: Sequence[Sequence[Rendering]], rng: np.random.Generator) -> Describer:
    """Fit a `Describer` to some songs, each with the MIDI files and the recordings that there are of it."""
    files = [rendering for song in songs for rendering in song]
    samples = [(source, rows[[0, *rng.integers(len(rows), size=_SAMPLES - 1)]]) for source, rows in files]
    everything = np.concatenate([rows for _, rows in samples], dtype=np.float32)
    of_source = np.repeat([source for source, _ in samples], _SAMPLES)
    means = np.array(
        [everything[of_source == source if source in of_source else slice(None)].mean(axis=0) for source in Source]
    )
    basis, variances = _components(everything - means[of_source], rng)

    wholes = []
    windows = []
    for song in songs:
        projected = [(source, unit_rows((rows - means[source]) @ basis)) for source, rows in song]
        midis = [rows for source, rows in projected if source is Source.NOTES]
        wholes += [first[0] - second[0] for first, second in pairwise(midis)]
        for recording in (rows for source, rows in projected if source is not Source.NOTES):
            for midi in midis:
                nearest_section = (recording[1:] @ midi[1:].T).argmax(axis=1) + 1
                windows += list(recording[1:] - midi[nearest_section])
                wholes += [recording[0] - midi[0]] * (len(recording) > 2)
    within = sum((np.array(each).T @ np.array(each) / len(each) for each in (wholes, windows) if each), 0.0)
    within = within + (_SHRINKAGE * np.trace(np.atleast_2d(within)) / len(variances) + 1e-6) * np.eye(len(variances))
    spreads, directions = eigh(np.diag(variances), within)
    leading = slice(None, -DESCRIPTOR_SIZE - 1, -1)
    projection = basis @ (directions[:, leading] / spreads[leading] ** _EVENING)
    return Describer(LAGS, means, projection / np.abs(projection).max())


def _components(rows: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The leading principal directions of centred rows, as columns, and the variance along each."""
    scale = np.sqrt(rows.std(axis=0) + 1e-4)  # halfway to standardising
    rows = rows / scale
    span = np.linalg.qr(rows.T @ (rows @ rng.standard_normal((rows.shape[1], _COMPONENTS + _SPARE), np.float32)))[0]
    inside = rows @ span
    variances, directions = np.linalg.eigh(inside.T @ inside / len(rows))
    return span @ directions[:, -_COMPONENTS:] / scale[:, None], np.maximum(variances[-_COMPONENTS:], 1e-9)

"""The clock on which a recording and its transcriptions are compared. Frame `n` is centred on `n * FRAME_S`."""

import numpy as np

FRAME_S = 0.05


def frame_at(times_s: np.ndarray, frames: int) -> np.ndarray:
    """Find the nearest of `frames` frames to each time."""
    return np.rint(np.asarray(times_s) / FRAME_S).astype(int).clip(0, frames - 1)


def spikes(times_s: np.ndarray, heights: np.ndarray | float, frames: int) -> np.ndarray:
    """Add up events in `frames` frames. Each is shared between the two nearest, which keeps its exact time."""
    place = np.clip(times_s / FRAME_S, 0, frames)
    before, late = place.astype(int), place % 1
    shares = np.bincount(before, heights * (1 - late), frames + 2) + np.bincount(before + 1, heights * late, frames + 2)
    return shares[:frames].astype(np.float32)


def held(
    starts_s: np.ndarray, ends_s: np.ndarray, columns: np.ndarray, heights: np.ndarray, shape: tuple[int, int]
) -> np.ndarray:
    """Add up notes that last, each for at least a frame, in an array of `shape`: frames by columns."""
    frames, width = shape
    first = frame_at(starts_s, frames)
    stop, size = np.maximum(frame_at(ends_s, frames + 1), first + 1), (frames + 1) * width
    steps = np.bincount(first * width + columns, heights, size) - np.bincount(stop * width + columns, heights, size)
    return np.maximum(steps.reshape(-1, width)[:-1].cumsum(axis=0) - 1e-9, 0).astype(np.float32)


def means_between(values: np.ndarray, starts_s: np.ndarray, ends_s: np.ndarray) -> np.ndarray:
    """Average the frames of `values` from each start to its end, over at least one frame."""
    sums = np.concatenate([np.zeros_like(values[:1], np.float64), np.cumsum(values, axis=0, dtype=np.float64)])
    first = frame_at(starts_s, len(values))
    stop = np.maximum(frame_at(ends_s, len(values) + 1), first + 1)
    return ((sums[stop] - sums[first]).T / (stop - first)).T.astype(np.float32)


def means_around(times_s: np.ndarray, values: np.ndarray, reach_s: float) -> np.ndarray:
    """Average, for each event, the `values` of those that lie within `reach_s` of it."""
    order = np.argsort(times_s)
    sums = np.concatenate([np.zeros_like(values[:1]), values[order].cumsum(axis=0)])
    first, stop = (np.searchsorted(times_s[order], times_s + side * reach_s) for side in (-1, 1))
    return ((sums[stop] - sums[first]).T / (stop - first)).T


def means_within(values: np.ndarray, edges_s: np.ndarray, parts: int = 1) -> np.ndarray:
    """Average the frames in `parts` equal parts of each span between edges. The shape is (spans, parts, ...)."""
    fine_s = np.interp(np.arange((len(edges_s) - 1) * parts + 1) / parts, np.arange(len(edges_s)), edges_s)
    return means_between(values, fine_s[:-1], fine_s[1:]).reshape(len(edges_s) - 1, parts, *values.shape[1:])


def contrasts(chroma: np.ndarray) -> np.ndarray:
    """Centre the last axis and bring it to about unit length, so that a dot product is a correlation."""
    centred = chroma - chroma.mean(axis=-1, keepdims=True)
    return centred / (np.sqrt(np.einsum("...i,...i->...", centred, centred))[..., None] + np.float32(0.05))


def from_each_root(by_pitch: np.ndarray) -> np.ndarray:
    """Turn steps by channels by 12 pitch classes into 12 roots by steps by values, with pitches counted from the root.

    A network that is run on each root's view in turn treats every key alike.
    """
    twice = np.concatenate([by_pitch, by_pitch], axis=-1)
    return np.stack([twice[..., root : root + 12] for root in range(12)]).reshape(12, len(by_pitch), -1)


def near(times_s: np.ndarray, others_s: np.ndarray, reach_s: float | np.ndarray) -> np.ndarray:
    """Say of each time whether one of the sorted `others_s` lies within `reach_s` of it."""
    return np.searchsorted(others_s, times_s - reach_s) < np.searchsorted(others_s, times_s + reach_s)


def nearest(times_s: np.ndarray, others_s: np.ndarray) -> np.ndarray:
    """Give the index of the nearest of the sorted `others_s` to each time."""
    return np.searchsorted((others_s[1:] + others_s[:-1]) / 2, times_s)


def pitch_change(chroma: np.ndarray, frames: int) -> np.ndarray:
    """Measure how unlike the `frames` after each frame are those before it: 0 if alike, and 1 if unrelated."""
    times_s = np.arange(len(chroma) + frames) * FRAME_S
    means = contrasts(means_between(chroma, times_s - frames * FRAME_S, times_s))
    return np.square(means[frames:] - means[:-frames]).sum(axis=1) / 2

"""Find the best chain of bars of a steady length, through each frame's chances of being a downbeat and a beat."""

import numpy as np
from scipy.ndimage import maximum_filter1d

from midimatch_spark.jit import kernel

_LENGTHS = np.arange(12, 141)  # of a bar in frames: 0.6 to 7 s
# A sure downbeat gains 1. These were chosen on held-out training tracks.
_BAR_COST, _BEAT_GAIN = 0.48, 0.4
_STIFFNESS, _NEW_LENGTH = 6.0, 0.5  # the cost of a change in the log of the length, and the most that it can cost
_UNUSUAL = 0.3  # for a bar that is far from the song's usual length


def downbeat_frames(likely: np.ndarray) -> np.ndarray:
    """Choose the downbeats, given frames by the probabilities of a downbeat and of a beat."""
    # Against the best around, so that bars go on at their pace through a passage that says little.
    downbeat, beat = (column / (0.7 * maximum_filter1d(column, 121) + 0.15) for column in likely.T.astype(np.float64))
    ratios = np.abs(np.log(_LENGTHS[:, None] / _LENGTHS))
    changes = np.minimum(_STIFFNESS * np.maximum(ratios - 0.5 / _LENGTHS, 0), _NEW_LENGTH)
    frames = _best_chain(downbeat, _BEAT_GAIN * beat, _LENGTHS, np.full(len(_LENGTHS), _BAR_COST), changes)
    if len(frames) < 4:
        return frames
    lengths = np.diff(frames)
    unusual = np.minimum(np.abs(np.log(_LENGTHS / np.median(np.repeat(lengths, lengths)))) / 0.25, 1) ** 2
    return _best_chain(downbeat, _BEAT_GAIN * beat, _LENGTHS, _BAR_COST + _UNUSUAL * unusual, changes)


@kernel
def _best_chain(
    downbeat: np.ndarray, beat: np.ndarray, lengths: np.ndarray, costs: np.ndarray, changes: np.ndarray
) -> np.ndarray:
    """A state is a downbeat's frame and the length of the bar that it ends. The first and last bars may be cut off."""
    count, kinds, most = len(downbeat), len(lengths), changes.max()
    totals, before = np.zeros((count, kinds), np.float32), np.full((count, kinds), -1, np.int16)
    leaders = np.zeros(count, np.int64)
    for frame in range(count):
        for kind in range(kinds):
            length = lengths[kind]
            start, total = frame - length, 0.0
            if start >= 0:
                origin = leaders[start]
                total = totals[start, origin] - most
                for other in range(max(kind - length // 5, 0), min(kind + length // 5 + 1, kinds)):
                    if totals[start, other] - changes[kind, other] > total:
                        total, origin = totals[start, other] - changes[kind, other], other
                before[frame, kind] = origin
                in_four = beat[start + (length + 2) // 4] + beat[start + length // 2] + beat[frame - (length + 2) // 4]
                in_three = beat[start + (length + 1) // 3] + beat[frame - (length + 1) // 3]
                total += (max(in_four / 3, in_three / 2) - beat[frame] / 2) * length / 40
            totals[frame, kind] = total + downbeat[frame] - costs[kind]
        leaders[frame] = totals[frame].argmax()
    best, frame, kind = -np.inf, 0, 0
    for last in range(kinds):
        for end in range(max(count - lengths[last], 0), count):
            if totals[end, last] > best:
                best, frame, kind = totals[end, last], end, last
    chain = [frame]
    while before[frame, kind] >= 0:
        frame, kind = frame - lengths[kind], int(before[frame, kind])
        chain.append(frame)
    return np.array(chain[::-1])

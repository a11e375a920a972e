"""Smooth a label over time."""

import numpy as np

from midimatch_spark.jit import kernel


def steady_runs(
    scores: np.ndarray, change_costs: np.ndarray, factors: np.ndarray | float = 1.0
) -> list[tuple[int, int, int]]:
    """Find the labels with the best total of `scores`, which is steps by labels, less the cost of each change.

    `change_costs` has a cost for each step, and `factors` (labels by labels) multiply it for each kind of change.
    The result has the first step, the step after the last, and the label of each run.
    """
    labels = _viterbi(scores.astype(np.float64), change_costs.astype(np.float64), factors * (1 - np.eye(len(scores.T))))
    firsts = np.flatnonzero(np.diff(labels, prepend=-1)).tolist()
    return [(first, stop, int(labels[first])) for first, stop in zip(firsts, [*firsts[1:], len(labels)], strict=True)]


def best_labels(scores: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """Find each step's label, for the best total of `scores` less the `costs` from each label to the next."""
    change_costs = np.minimum(np.arange(len(scores)), 1.0)  # any label may be the first
    return _viterbi(scores.astype(np.float64), change_costs, costs.astype(np.float64))


@kernel
def _viterbi(scores: np.ndarray, change_costs: np.ndarray, factors: np.ndarray) -> np.ndarray:
    steps, count = scores.shape
    totals, before = np.zeros((steps + 1, count)), np.zeros((steps, count), np.int64)
    for step in range(steps):
        for label in range(count):
            best = -np.inf
            for earlier in range(count):
                total = totals[step, earlier] - change_costs[step] * factors[earlier, label]
                if total > best:
                    best, before[step, label] = total, earlier
            totals[step + 1, label] = best + scores[step, label]
    labels = np.full(steps, totals[-1].argmax())
    for step in range(steps - 1, 0, -1):
        labels[step - 1] = before[step, labels[step]]
    return labels

"""Which played note, if any, each note label stands for."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from midimatch_spark.alignment.patches import keys_of

_UNISON_S = 0.012  # notes of one key that start this near each other are one


def played_as(labels: np.ndarray, played: np.ndarray, reach_s: float, *, octaves: bool = True) -> np.ndarray:
    """Give each label's index among the played notes, or -1. Each played note is taken once, but for unisons.

    Without `octaves`, only the pitch class must agree.
    """
    label_keys, played_keys = (keys_of(notes) for notes in (labels, played))
    if not octaves:
        label_keys, played_keys = (np.where(keys < 128, keys % 12, keys) for keys in (label_keys, played_keys))
    found = np.full(len(labels), -1)
    for key in np.intersect1d(label_keys, played_keys):
        mine, theirs = np.flatnonzero(label_keys == key), np.flatnonzero(played_keys == key)
        mine = mine[np.argsort(labels["start_s"][mine])]
        is_first = np.diff(labels["start_s"][mine], prepend=-np.inf) > _UNISON_S
        apart_s = np.abs(labels["start_s"][mine[is_first], None] - played["start_s"][theirs])
        # Squares keep a run of repeated notes in order.
        rows, columns = linear_sum_assignment(np.minimum(apart_s, reach_s) ** 2)
        partners = np.full(len(apart_s), -1)
        partners[rows] = np.where(apart_s[rows, columns] < reach_s, theirs[columns], -1)
        found[mine] = partners[np.cumsum(is_first) - 1]
    return found

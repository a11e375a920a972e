"""Choose the pairs of files that are worth comparing: those whose descriptors are near, or that match one recording."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

_LEAST_COSINE = 0.33
_KEPT = 8  # neighbours of a file that are compared
_SEEN = 128  # that are looked through to find those
_COPY = 0.97  # the cosine of two files that are nearly the same notes
_AT_ONCE = 64  # files, which bounds the memory of the product
_OVERLAP = 0.5  # of the shorter of two matched stretches of a recording


def nearest_pairs(descriptors: np.ndarray, queries: np.ndarray) -> Iterator[tuple[int, int]]:
    """Yield pairs of row numbers, the lower first, for each of the rows in `queries`. Rows have unit length.

    A much-copied file would otherwise meet only its copies, so the neighbours that it keeps differ from each other.
    """
    for start in range(0, len(queries), _AT_ONCE):
        some = queries[start : start + _AT_ONCE]
        for query, cosines in zip(some.tolist(), descriptors[some] @ descriptors.T, strict=True):
            cosines[query] = -1
            near = np.flatnonzero(cosines >= _LEAST_COSINE)
            copies = near[cosines[near] >= _COPY]
            others = near[cosines[near] < _COPY]
            others = others[np.argsort(-cosines[others], kind="stable")[:_SEEN]]
            # All copies meet at the first of them. The nearest is tried too, in case that one only looks like a copy.
            kept = {int(copies[0]), int(copies[np.argmax(cosines[copies])])} if len(copies) else set()
            kept.update(others[_distinct(descriptors[others])].tolist())
            yield from ((min(query, other), max(query, other)) for other in kept)


def _distinct(descriptors: np.ndarray) -> list[int]:
    """The first `_KEPT` rows that are no copy of an earlier one."""
    kept = list[int]()
    is_free = np.ones(len(descriptors), bool)
    while len(kept) < _KEPT and is_free.any():
        kept.append(int(np.argmax(is_free)))
        is_free &= descriptors @ descriptors[kept[-1]] < _COPY
    return kept


def sharing_pairs(matches: Iterable[Mapping[str, Any]]) -> set[tuple[str, str]]:
    """Pair each MIDI file with the surest other that is accepted for the same stretch of a recording.

    `matches` are rows of that table. A pair is two MIDI ids, the lower first.
    """
    by_recording = defaultdict[str, list](list)
    pairs = set()
    for match in sorted(matches, key=lambda match: (-match["log_odds"], match["midi_id"])):
        surer = by_recording[match["audio_id"]]
        if other := next((one["midi_id"] for one in surer if _overlap(one, match)), None):
            pairs.add((min(other, match["midi_id"]), max(other, match["midi_id"])))
        surer.append(match)
    return pairs


def _overlap(*matches: Mapping[str, Any]) -> bool:
    starts_s, ends_s = ([match[name] for match in matches] for name in ("audio_start_s", "audio_end_s"))
    return min(ends_s) - max(starts_s) >= _OVERLAP * min(ends_s[0] - starts_s[0], ends_s[1] - starts_s[1])

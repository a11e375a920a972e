"""From pairs of recordings that share sound to groups of them."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components


def groups_of(pairs: Sequence[tuple[str, str]]) -> dict[str, str]:
    """Each id's group, which is named after its lowest id. A chain of pairs joins a group."""
    if not pairs:
        return {}
    ids, numbers = np.unique(np.array(pairs), return_inverse=True)
    graph = coo_array((np.ones(len(pairs)), tuple(numbers.reshape(-1, 2).T)), shape=(len(ids), len(ids)))
    labels = connected_components(graph, directed=False)[1]
    return dict(zip(ids.tolist(), ids[np.unique(labels, return_index=True)[1]][labels].tolist(), strict=True))

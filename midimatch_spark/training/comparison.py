"""How good a hasher is on held-out songs."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from midimatch_spark.hashing.space import Hashed
from midimatch_spark.searching.plan import SearchPlan
from midimatch_spark.searching.searcher import Searcher

MOST_COMPARED = 120  # pairs; every one is searched against every other in all keys


def retrieval(
    searcher: Searcher, midis: Sequence[Hashed], clips: list[Hashed], songs: Sequence[str]
) -> dict[str, float]:
    """Measure how well each MIDI file finds the clip at its own index. Other clips of its song do not count."""
    ranks = []
    margins = []
    index = searcher.index(searcher.with_profiles(clips))
    for n, midi in enumerate(midis):
        found = index.nearest(midi, searcher.chance(midi), SearchPlan(len(clips)))
        distance = found.columns["hash_distance"]
        others = distance[np.array(songs)[found.recording] != songs[n]]
        own = distance[found.recording == n][0]
        ranks.append(1 + np.count_nonzero(others <= own))
        margins.append((others.mean() - own) / (others.std() + 1e-9) if len(others) > 1 else 0)
    rank = np.array(ranks)
    return {
        "queries": len(rank),
        "first": float(np.mean(rank == 1)),
        "mrr": float(np.mean(1 / rank)),
        "margin": float(np.median(margins)),
    }


def bhattacharyya(matching: np.ndarray, other: np.ndarray) -> float:
    """Measure the overlap of two samples of Hamming distances: 0 if they are apart, 1 if they are the same."""
    first, second = (np.bincount(sample, minlength=65) / len(sample) for sample in (matching, other))
    return float(np.sqrt(first * second).sum())


def plot_distances(matching: np.ndarray, other: np.ndarray, bits: int, path: Path) -> None:
    """Write the two samples' histograms as a picture."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4), layout="tight")
    axes = figure.subplots()
    for sample, label in ((matching, "matching frames"), (other, "other frames")):
        axes.hist(sample, np.arange(bits + 2).tolist(), density=True, align="left", alpha=0.6, label=label)
    title = f"Held-out songs: Bhattacharyya coefficient {bhattacharyya(matching, other):.3f}"
    axes.set(xlabel="Hamming distance", ylabel="share", title=title)
    axes.legend()
    figure.savefig(path)

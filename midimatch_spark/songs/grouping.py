"""From compared pairs of files to songs and arrangements.

A wrong link joins two whole songs, and links chain. So a medley's links to its parts are cut, and two groups are joined
only if their links are enough for their sizes.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.special import expit

from midimatch_spark.features.cqt import unit_rows
from midimatch_spark.songs.comparison import PLACES, log_odds
from midimatch_spark.songs.sketches import shared_figures

_SHARED_MATCH = 5.0  # log odds that two files gain from being accepted for one stretch of a recording
_CAUTION = 1.0  # log odds taken off every link, since a wrong one does more harm than a missed one
_FITTED_AMONG = 3000  # files. Among ten times as many, a file meets ten times as many chance likenesses.
_SAME_WORK = 0.3  # of two files' figures are in both, if one is a copy or a light edit of the other
_LEAST_LINK = 0.1  # the probability under which a pair is no evidence
_LEAST_SUPPORT = 0.5  # the mean probability of the links that joining two groups calls for
_LINKS_EACH = 1.5  # that each arrangement of the smaller group should have to the larger
_SONG_IN_MEDLEY = 2  # places of a file, at least
_LEAST_PART = 0.3  # the probability of a link that may show a file to be a medley
_MOST_PARTS = 40  # of a file's partners that are tried as the songs of a medley
_PAIRS_AT_ONCE = 1 << 16


class Files(NamedTuple):
    """The sketches of all files, a row for each. `sizes` has the seconds, the parts and the notes."""

    descriptors: np.ndarray
    signatures: np.ndarray
    sizes: np.ndarray

    @property
    def units(self) -> np.ndarray:
        """The descriptors, at unit length."""
        return unit_rows(self.descriptors.astype(np.float32))


class Links(NamedTuple):
    """Compared pairs: the two files' row numbers, their `comparison.MEASURES`, and whether they share a match."""

    first: np.ndarray
    second: np.ndarray
    measures: np.ndarray
    shared: np.ndarray


def grouped(files: Files, links: Links, earlier: Sequence[str | None] = ()) -> tuple[np.ndarray, np.ndarray]:
    """Give each file the number of its song, and that of its arrangement. An arrangement lies within one song.

    `earlier` has the song that each file had before, if any. Files that were one song stay one.
    """
    units = files.units
    first = links.first
    second = links.second
    cosines, figures = np.zeros((2, len(first)))
    for start in range(0, len(first), _PAIRS_AT_ONCE):
        some = slice(start, start + _PAIRS_AT_ONCE)
        cosines[some] = np.einsum("ij,ij->i", units[first[some]], units[second[some]])
        figures[some] = shared_figures(files.signatures[first[some]], files.signatures[second[some]])
    odds = log_odds(links.measures, cosines) + _SHARED_MATCH * links.shared
    is_whole = ~_to_parts_of_medleys(links, expit(odds))
    chances = expit(odds - _CAUTION - np.log(max(len(units) / _FITTED_AMONG, 1)))
    is_copy = is_whole & (figures >= _SAME_WORK)
    graph = coo_array((np.ones(is_copy.sum()), (first[is_copy], second[is_copy])), shape=(len(units),) * 2)
    arrangements = connected_components(graph, directed=False)[1]
    kept = is_whole & (chances >= _LEAST_LINK)
    songs = _Songs(len(units), arrangements[first[kept]], arrangements[second[kept]], chances[kept])
    firsts = dict[str, int]()
    for song, arrangement in zip(earlier, arrangements.tolist(), strict=False):
        if song is not None:
            songs.join(firsts.setdefault(song, arrangement), arrangement)
    songs.join_the_supported()
    return np.array(songs.song_of)[arrangements], arrangements


def _to_parts_of_medleys(links: Links, chances: np.ndarray) -> np.ndarray:
    """Flag each link from a medley to a file that holds only a part of it.

    A file is a medley if two files that are not linked to each other hold different places of it.
    """
    partners: dict[int, dict[int, tuple[int, int]]] = defaultdict(dict)  # the places that each holds, and the link
    likely = np.flatnonzero(chances >= _LEAST_LINK)
    for link in likely[np.argsort(-chances[likely], kind="stable")].tolist():
        files = int(links.first[link]), int(links.second[link])
        for side, held in enumerate(links.measures["held"][link].tolist()):
            partners[files[side]][files[1 - side]] = held, link
    flags = np.zeros(len(chances), bool)
    for mine in partners.values():
        parts = [
            (file, held)
            for file, (held, link) in mine.items()
            if chances[link] >= _LEAST_PART and _SONG_IN_MEDLEY <= held.bit_count() <= PLACES - _SONG_IN_MEDLEY
        ]
        for (one, here), (other, there) in combinations(parts[:_MOST_PARTS], 2):
            if (
                4 * (here & there).bit_count() <= min(here.bit_count(), there.bit_count())
                and other not in partners[one]
            ):
                for held, link in mine.values():
                    flags[link] |= any(2 * (held & part).bit_count() < part.bit_count() for part in (here, there))
                break
    return flags


class _Songs:
    """Groups of arrangements, which start alone. A group has the number of one of its members."""

    def __init__(self, count: int, first: np.ndarray, second: np.ndarray, chances: np.ndarray) -> None:
        self.song_of = list(range(count))
        self._members = [[number] for number in range(count)]
        self._support: dict[int, dict[int, float]] = defaultdict(dict)  # the sum of the chances between two groups
        self._links = list[tuple[int, int]]()  # the surest first
        for link in np.argsort(-chances, kind="stable").tolist():
            one = int(first[link])
            other = int(second[link])
            if one != other and other not in self._support[one]:  # copies have one vote
                self._support[one][other] = self._support[other][one] = float(chances[link])
                self._links.append((one, other))

    def join(self, *pair: int) -> None:
        """Join the groups of two arrangements."""
        small, large = self._by_size(pair)
        if small == large:
            return
        for one in self._members[small]:
            self.song_of[one] = large
        self._members[large] += self._members[small]
        for other, total in self._support.pop(small, {}).items():
            del self._support[other][small]
            if other != large:
                self._support[large][other] = self._support[other][large] = self._support[large].get(other, 0) + total

    def join_the_supported(self) -> None:
        """Go through the links until none joins anything. One that is too little alone may be enough with others."""
        links = self._links
        while links:
            refused = []
            for link in links:
                small, large = self._by_size(link)
                called_for = len(self._members[small]) * min(len(self._members[large]), _LINKS_EACH)
                if small == large or self._support[small][large] >= _LEAST_SUPPORT * called_for:
                    self.join(*link)
                else:
                    refused.append(link)
            links = refused if len(refused) < len(links) else []

    def _by_size(self, pair: Sequence[int]) -> list[int]:
        return sorted((self.song_of[one] for one in pair), key=lambda song: len(self._members[song]))

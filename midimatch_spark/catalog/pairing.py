"""Match paths to a catalog: first the artist, among those that begin or end alike, then a title of that artist."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache

from rapidfuzz import process
from rapidfuzz.distance import OSA

from midimatch_spark.catalog.entries import Entry
from midimatch_spark.catalog.names import Title, artist_keys, readings, title_of

_OTHER_VERSION = 0.02  # taken off a score when only one of the titles says "live" or the like


class Pairer:
    def __init__(self, entries: Sequence[Entry]) -> None:
        self._songs: dict[str, list[Entry]] = defaultdict(list)
        keys_of = cache(artist_keys)
        for entry in entries:
            keys = keys_of(entry.artist)
            for key in keys if "," in entry.artist else keys[:1]:
                self._songs[key].append(entry)
        # One slip cannot change both the first two letters and the last two.
        self._blocks: dict[str, list[str]] = defaultdict(list)
        for key in self._songs:
            for block in _blocks_of(key):
                self._blocks[block].append(key)
        self._artists, self._titles = cache(self._find_artists), cache(self._list_titles)

    def pair(self, path: str) -> dict[str, float]:
        """The recordings of the song that fits best, each with a score up to 1. Empty if none fits."""
        best: dict[str, float] = {}
        fewest = 99.0
        for artist, title, may_slip in readings(path):
            for key, artist_slips in self._artists(artist, may_slip):
                wanted, (keys, songs) = title_of(title), self._titles(key)
                for shortened, form in enumerate(wanted.keys):
                    for _, slips, n in process.extract(
                        form, keys, scorer=OSA.distance, score_cutoff=_slips_allowed(form), limit=None
                    ):
                        entry, found, form_number = songs[n]
                        total = artist_slips + slips + (shortened + form_number) / 4
                        if found.numbers != wanted.numbers or total > fewest or (shortened and form_number):
                            continue
                        if total < fewest:
                            best, fewest = {}, total
                        other_version = _OTHER_VERSION * (found.qualified != wanted.qualified)
                        best[entry.audio] = round(1 - total / (len(key) + len(form)) - other_version, 3)
            if not fewest:
                break
        return best

    def _find_artists(self, artist: str, may_slip: bool) -> list[tuple[str, int]]:
        """An artist that is in the catalog as written is not a misspelling of another."""
        keys = artist_keys(artist)
        if exact := [(key, 0) for key in keys if key and key in self._songs]:
            return exact[:1]
        return [
            (found, int(slips))
            for key in (keys if may_slip else ())
            for block in _blocks_of(key)
            for found, slips, _ in process.extract(
                key, self._blocks.get(block, []), scorer=OSA.distance, score_cutoff=_slips_allowed(key)
            )
        ]

    def _list_titles(self, artist: str) -> tuple[list[str], list[tuple[Entry, Title, int]]]:
        songs = [
            (entry, title, n)
            for entry in self._songs[artist]
            for title in [title_of(entry.title)]
            for n in range(len(title.keys))
        ]
        return [title.keys[n] for _, title, n in songs], songs


def _blocks_of(key: str) -> tuple[str, str]:
    return f"{key[:2]}<", f">{key[-2:]}"


def _slips_allowed(key: str) -> int:
    return 0 if len(key) < 5 else 1 if len(key) < 15 else 2

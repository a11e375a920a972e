"""Which files are one song, and which songs are held out."""

import hashlib
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import PurePosixPath

import numpy as np

_MOST_VERSIONS = 16
HELD_OUT = 0.15


def song_names(paths: Sequence[str]) -> list[str]:
    """Versions share a name: `Title.mid` and `Title.2.mid`, or a few numbered files in a folder of their own."""
    files = [PurePosixPath(path) for path in paths]
    neighbours = Counter(file.parent for file in set(files))
    names = []
    for file in files:
        numbered = file.stem.isdigit() and neighbours[file.parent] <= _MOST_VERSIONS and len(neighbours) > 1
        title = "" if numbered else re.sub(r"(\.\d+| \(\d+\))$", "", file.stem)
        names.append(f"{file.parent.name}/{title}".casefold())
    return names


def song_rng(song: str, seed: int) -> np.random.Generator:
    return np.random.default_rng([seed, song_number(song)])


def held_out_songs(songs: Sequence[str]) -> set[str]:
    """A share of the songs, chosen by name so that adding songs moves none across. Never none, and never all."""
    ranked = sorted(set(songs), key=song_number)
    count = sum(song_number(song) < HELD_OUT * (1 << 32) for song in ranked)
    return set(ranked[: min(max(count, 2), len(ranked) // 2)])


def song_number(song: str) -> int:
    return int.from_bytes(hashlib.sha256(song.encode(errors="replace")).digest()[:4])


def songs_of_pairs(midis: Sequence[str], recordings: Sequence[str]) -> list[str]:
    """Pairs are of one song if a chain of shared names, MIDI files or recordings joins them."""
    names, parent = song_names(midis), dict[str, str]()

    def root(key: str) -> str:
        while parent.setdefault(key, key) != key:
            key = parent[key]
        return key

    for name, recording in zip(names, recordings, strict=True):
        first, second = sorted((root(name), root("\uffff" + recording)))
        parent[second] = first
    return [root(name) for name in names]

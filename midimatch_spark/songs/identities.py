"""Give each group of files an id that lasts as the store grows, and choose the file that stands for a song."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from midimatch_spark.features.cqt import unit_rows

_DIGITS = 16


def lasting_ids(kind: str, midi_ids: Sequence[str], groups: Sequence[int], earlier: Mapping[str, str]) -> list[str]:
    """Give each file its group's id. `earlier` has the id that a file had before, and `kind` sets new ids apart.

    When groups are joined or one is parted, an id goes with the most of the files that had it.
    """
    claims = Counter((earlier[key], group) for key, group in zip(midi_ids, groups, strict=True) if key in earlier)
    ids = dict[int, str]()
    taken = set[str]()
    for (name, group), _ in sorted(claims.items(), key=lambda claim: (-claim[1], claim[0])):
        if group not in ids and name not in taken:
            ids[group] = name
            taken.add(name)
    for key, group in sorted(zip(midi_ids, groups, strict=True)):
        name = f"{kind} {key}"
        while group not in ids:
            name = hashlib.sha256(name.encode()).hexdigest()[:_DIGITS]
            # A spreadsheet would take an id of digits, with or without an "e", for a number.
            if name not in taken and set(name) & set("abcdf"):
                ids[group] = name
                taken.add(name)
    return [ids[group] for group in groups]


def representatives(
    songs: np.ndarray, arrangements: np.ndarray, descriptors: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """Flag the one file of each song that is most complete and typical.

    `sizes` is files by three: the seconds, the parts and the notes. Each arrangement has one vote on what is typical,
    and a file is complete if it is no smaller than most of them.
    """
    members = defaultdict(list)
    flags = np.zeros(len(songs), bool)
    for file, song in enumerate(songs.tolist()):
        members[song].append(file)
    for files in members.values():
        if len(files) == 1:
            flags[files] = True
            continue
        _, first, which, copies = np.unique(arrangements[files], True, True, True)
        typical = unit_rows(((1 / copies[which]) @ descriptors[files])[None])[0]
        usual = np.quantile(sizes[files][first], 0.6, axis=0, method="higher").clip(1)
        complete = np.minimum(sizes[files] / usual, 1) @ [0.5, 0.25, 0.25]
        fullest = sizes[files, 2] / sizes[files, 2].max()  # which settles it among copies
        flags[files[np.argmax(descriptors[files] @ typical + complete + 0.01 * fullest)]] = True
    return flags

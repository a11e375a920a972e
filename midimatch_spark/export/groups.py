"""A user's list of the recordings that belong together, such as a performer's, an album's or a work's."""

import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence

import pyarrow as pa

from midimatch_spark.errors import InputError
from midimatch_spark.media.text import read_table
from midimatch_spark.report.names import Finder

Groups = Mapping[str, Sequence[str]]  # by audio id: the names of the groups that the recording is in


def read_groups(path: str, recordings: pa.Table) -> tuple[Groups, list[str]]:
    """Read the columns `audio` and `group`, and list the names that are of none of the store's `recordings` too."""
    rows = [row for row in read_table(path, ("audio", "group")) if row["group"]]
    if not rows:
        raise InputError(f"{path}: no row has a group")
    finder, groups, unknown = Finder(recordings, path), defaultdict[str, set[str]](set), []
    for row in rows:
        if not row["audio"]:
            raise InputError(f"{path}: a row of the group {row['group']!r} names no recording")
        if audio_id := finder.find(row["audio"]):
            groups[audio_id].add(" ".join(unicodedata.normalize("NFKC", row["group"]).casefold().split()))
        else:
            unknown.append(row["audio"])
    if not groups:
        raise InputError(f"{path}: none of its recordings is in the store. The first is {unknown[0]}")
    return {audio_id: sorted(names) for audio_id, names in groups.items()}, list(dict.fromkeys(unknown))

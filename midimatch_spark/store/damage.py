"""Say what is wrong with a table that has lost or damaged files, and which command makes it again."""

import re
import shlex

from midimatch_spark.errors import InputError
from midimatch_spark.store.manifest import Manifest
from midimatch_spark.store.schemas import EXPORTED

_SPARKS_NAME = re.compile(r"part-\d+-[\da-f-]{32,36}([.-]c\d+\..*|\.parquet)")
# What Hadoop and its committers put beside a table's files, and what a system puts into a folder unasked.
_SIGNS = re.compile(r"_SUCCESS|_(started|committed)_.*|\..*\.crc|\._.*|\.nfs.*")
CLUTTER = (".DS_Store", "Thumbs.db", "desktop.ini", "lost+found")
_MADE_BY = {
    "midis": "hash-midi PATH --out {store}",
    "recordings": "hash-audio PATH --out {store}",
    "candidates": "search {store}",
    "matches": "rerank {store}",
    "rejects": "match --midi PATH --audio PATH --out {store}",
    "reviews": "review {store} FILE.csv",
    "songs": "songs {store}",
    **dict.fromkeys(EXPORTED, "export {store} --out DIR"),
    "fingerprints": "identify AUDIO --store {store} --method autoencoder",
    "duplicates": "duplicates {store}",
}


class DamagedFile(InputError):
    """A Parquet file cannot be read. The message names it."""


def name_of(part: str) -> str:
    """Give a file's name without its folder."""
    return part.rpartition("/")[2]


def is_users_own(name: str, table: str, manifest: Manifest) -> bool:
    """Tell whether something in a table's folder was put there by someone else."""
    if name in manifest.files.get(table, ()) or name in CLUTTER or _SIGNS.fullmatch(name):
        return False
    lists_all = table in manifest.files and table in manifest.rows  # an older store lists none, and a commit only some
    return lists_all or not _SPARKS_NAME.fullmatch(name)


def making_command(table: str, store_path: str) -> str:
    """Give the command that writes a table for the first time."""
    return f"`midimatch {_MADE_BY.get(table, 'match').format(store=shlex.quote(store_path))}`"


def how_to_rebuild(table: str, store_path: str, manifest: Manifest) -> str:
    """Tell the user how to get a table back. A stage also rebuilds the tables of the stages before it."""
    if table == "reviews":
        table_of_stage = "matches"
    elif table in ("midis", "recordings", "rejects") and manifest.search.inputs:
        table_of_stage = "matches" if manifest.rerank.inputs else "candidates"
    else:
        table_of_stage = table
    return f"To rebuild {table}, run {making_command(table_of_stage, store_path)}, with the settings that you used."

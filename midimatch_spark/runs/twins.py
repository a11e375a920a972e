"""Search one of the MIDI files that are one arrangement, and give the others its candidates.

Files of the web often differ only in their names, lyrics or remarks. *Twins* have the very same hashes, so the search
would find the very same for each. Files that differ in any note that a hash shows are all searched.
"""

from collections import Counter

import pyarrow as pa
import pyarrow.compute as pc

from midimatch_spark.stages.narrow import among
from midimatch_spark.store.digests import digest_of
from midimatch_spark.store.store import Store

_SEARCHED = ["hashes", "coarse_hashes", "descriptors"]  # all that the search reads of a file


class Twins:
    """The twins among some `midis`, and the candidates that a run has found for them against one set of recordings."""

    def __init__(self, store: Store, midis: pa.Table) -> None:
        self._arrangements = _arrangements(store, midis)
        self._searched: dict[str, str] = {}  # by arrangement: the file that stands for it
        self._found: list[pa.Table] = []

    def spared(self, midi_ids: list[str]) -> dict[str, str]:
        """Choose the files of a round that need no search, each with the twin that is searched in it or before it."""
        known = [key for key in sorted(midi_ids) if key in self._arrangements]
        twins = {key: self._searched.setdefault(self._arrangements[key], key) for key in known}
        return {key: twin for key, twin in twins.items() if key != twin}

    def with_spared(self, found: pa.Table, spared: dict[str, str]) -> pa.Table:
        """Add the rows of the `spared` files to a round's candidates."""
        self._found.append(found.filter(pc.field("midi_id").isin(pa.array(self._searched.values(), pa.string()))))
        if not spared:
            return found
        files = pa.table({"spared": list(spared), "midi_id": list(spared.values())})
        rows = pa.concat_tables(self._found).join(files, "midi_id", join_type="inner")
        rows = rows.drop_columns("midi_id").rename_columns({"spared": "midi_id"}).select(found.column_names)
        return pa.concat_tables([found, rows.sort_by([("midi_id", "ascending"), ("rank", "ascending")])])


def _arrangements(store: Store, midis: pa.Table) -> dict[str, str]:
    """Name the arrangement of each file that may have a twin. Only those whose descriptors agree are read in full."""
    files = among(store.arrow("midis", ["midi_id", "descriptors"]), midis, ["midi_id"]).drop_null()
    descriptors = files["descriptors"].to_pylist()
    counts = Counter(descriptors)
    alike = [key for key, own in zip(files["midi_id"].to_pylist(), descriptors, strict=True) if counts[own] > 1]
    if not alike:
        return {}
    rows = store.arrow("midis", ["midi_id", *_SEARCHED], ("midi_id", alike))
    return {
        row["midi_id"]: digest_of([repr(row[name]) for name in _SEARCHED])
        for batch in rows.to_batches(256)
        for row in batch.to_pylist()
    }

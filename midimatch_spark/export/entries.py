"""Give each aligned pair its place in a data set: a name, a number and a side of the split."""

from collections.abc import Iterable, Mapping
from itertools import count
from typing import Any

from midimatch_spark.export.layout import Entry
from midimatch_spark.export.naming import Exported, lakh_folder, recording_names

_OWN_FIELDS = Entry._fields[: Entry._fields.index("name")]


def entries_of(
    pairs: Iterable[Mapping[str, Any]],
    recordings: Mapping[str, Exported],
    sides: Mapping[str, str],
    numbered: Mapping[str, int],
) -> list[Entry]:
    """Place `pairs`, which have the fields of an `Entry` up to `song`. The three mappings are by audio id.

    A recording that is not `numbered` yet gets a number above all that are.
    """
    names = recording_names(recordings)
    new = sorted(names.keys() - numbered.keys(), key=names.__getitem__)
    numbers = {**numbered, **dict(zip(new, count(max(numbered.values(), default=0) + 1)))}
    entries = []
    for pair in pairs:
        key = pair["audio_id"]
        place = names[key], lakh_folder(names[key]), numbers[key], sides[key]
        entries.append(Entry._make([*(pair[name] for name in _OWN_FIELDS), *place]))
    return entries

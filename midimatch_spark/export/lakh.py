"""The layout of the Lakh data set: `lmd_matched`, `lmd_aligned`, `lmd_matched_h5`, and the files that index them."""

import json
from collections import defaultdict
from collections.abc import Sequence
from operator import itemgetter

from midimatch_spark.export.layout import AlignedPair, Entry, Layout
from midimatch_spark.export.manifest import as_csv
from midimatch_spark.export.tables import note_lists
from midimatch_spark.export.target_files import target_file, targets_path
from midimatch_spark.labels.sheet_files import aligned_midi

_ALIGNED = "lmd_aligned/{folder}/{midi_id}.mid"


def contents(pair: AlignedPair) -> dict[str, bytes]:
    """Give the MIDI file as it was found, and in the recording's time and key. That has no room for confidences."""
    columns = note_lists(pair)
    columns["drum"] = ["true" if drum else "false" for drum in columns["drum"]]
    rows = (dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True))
    aligned = aligned_midi(pair.midi, pair.alignment, pair.sheet)
    return {
        "matched": pair.match["midi"],
        "aligned": aligned,
        "targets": target_file(pair, aligned),
        "notes": as_csv(list(columns), sorted(rows, key=itemgetter("start_s"))).encode(),
    }


def indexes(entries: Sequence[Entry]) -> dict[str, str]:
    """List each pair's confidence, each MIDI file's paths, and each recording's side of the split."""
    scores: dict[str, dict[str, float]] = defaultdict(dict)
    for entry in entries:
        scores[entry.name][entry.midi_id] = entry.confidence
    documents = {
        "match_scores.json": scores,
        "md5_to_paths.json": {entry.midi_id: entry.shown_midi_paths for entry in entries},
        "splits.json": {entry.name: entry.split for entry in entries},
    }
    return {path: json.dumps(document, sort_keys=True) for path, document in documents.items()}


LAYOUT = Layout(
    paths={
        "aligned": _ALIGNED,
        "matched": "lmd_matched/{folder}/{midi_id}.mid",
        "notes": "lmd_notes/{folder}/{midi_id}.csv",
        "targets": targets_path(_ALIGNED),
    },
    contents=contents,
    indexes=indexes,
    pairs_at_once=150,
    analysis_path="lmd_matched_h5/{folder}.h5",
)

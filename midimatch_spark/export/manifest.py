"""The two files of every export: a row for each pair, and how the whole was made. Neither has an absolute path."""

import io
import json
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import PurePosixPath
from typing import Any

from midimatch_spark import __version__
from midimatch_spark.export.choice import Pair, fit_of
from midimatch_spark.export.layout import Entry, Layout
from midimatch_spark.media.text import write_table

ROWS, ABOUT = "manifest.csv", "manifest.json"
COLUMNS = (
    *("audio_id", "track_id", "midi_id", "song_id", "arrangement_id", "split", "best", "file"),
    *("name", "audio_name", "midi_name", "kind", "artist", "title", "duration_s"),
    *("confidence", "log_odds", "fit", "labelled_s", "labelled", "semitones", "octaves"),
    *("arrangements", "key", "has_lyrics", "pretty_midi_error"),
)


def manifest_files(
    pairs: Sequence[Pair], entries: Sequence[Entry], layout: Layout, about: Mapping[str, Any]
) -> dict[str, str]:
    """Give the name and text of both files. `pairs` and `entries` are in one order, and `about` is plain JSON."""
    rows = [_row(pair, entry, layout) for pair, entry in zip(pairs, entries, strict=True)]
    rows.sort(key=lambda row: (row["name"], row["best"] == "false", -row["fit"], row["midi_id"]))
    counts: dict[str, Any] = {"pairs": len(rows)}
    distinct = {"recordings": "audio_id", "midi_files": "midi_id", "songs": "song_id"}
    counts |= {name: len({row[column] for row in rows}) for name, column in distinct.items()}
    counts["pairs_by_split"] = dict(sorted(Counter(row["split"] for row in rows).items()))
    document = {"version": __version__, **_without_folders(about), "counts": counts}
    return {ROWS: as_csv(COLUMNS, rows), ABOUT: json.dumps(document, indent=2) + "\n"}


def as_csv(columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> str:
    """Write rows as the text of a CSV file."""
    write_table(file := io.StringIO(), columns, rows)
    return file.getvalue()


def read_spans(cell: str) -> list[tuple[float, float]]:
    """Read the column `labelled`, as starts and ends in seconds. Raises `ValueError` if it is damaged."""
    return [(float(start_s), float(end_s)) for start_s, end_s in (span.split("-") for span in cell.split())]


def _row(pair: Pair, entry: Entry, layout: Layout) -> dict[str, Any]:
    spans = [(round(start_s, 2), round(end_s, 2)) for start_s, end_s in pair["spans"]]
    return {
        **pair,
        "song_id": entry.song,
        "split": entry.split,
        "file": next(iter(layout.files_of(entry).values())),
        "name": entry.name,
        "audio_name": PurePosixPath(entry.shown_audio_path).name,
        "midi_name": PurePosixPath(entry.shown_midi_paths[0]).name,
        "confidence": round(entry.confidence, 6),
        "log_odds": round(pair["log_odds"], 2),
        "fit": round(fit_of(pair), 3),
        "labelled_s": round(sum(end_s - start_s for start_s, end_s in spans), 2),
        "labelled": " ".join(f"{start_s:.2f}-{end_s:.2f}" for start_s, end_s in spans),
        **{name: "true" if pair[name] else "false" for name in ("best", "has_lyrics")},
    }


def _without_folders(value: Any) -> Any:
    """A hasher and a soundfont are named by their paths."""
    if isinstance(value, Mapping):
        return {key: _without_folders(one) for key, one in value.items()}
    return PurePosixPath(value).name if isinstance(value, str) else value

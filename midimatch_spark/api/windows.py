"""Cut the labelled time of an export into windows of one length, with each stretch of a recording once."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import reduce
from math import ceil, inf
from pathlib import Path

from midimatch_spark.api.stores import OpenStore, PathLike
from midimatch_spark.api.window import Source, Window
from midimatch_spark.errors import InputError
from midimatch_spark.export.manifest import ROWS, read_spans
from midimatch_spark.export.readers import unheard_spans
from midimatch_spark.export.spans import Span, joined, shared, without
from midimatch_spark.export.splits import SIDES
from midimatch_spark.export.target_files import read_targets, targets_path
from midimatch_spark.export.targets import TARGETS, known_spans
from midimatch_spark.media.text import read_table
from midimatch_spark.store.paths import first_present

_ROUNDING_S = 1e-6
_LEAST_S = 0.01  # less is only the manifest's rounding, and gets no window

Row = dict[str, str]


def windows(
    export: PathLike,
    length_s: float = 10.0,
    *,
    hop_s: float | None = None,
    split: str | None = None,
    store: OpenStore | PathLike | None = None,
    labels: str | Sequence[str] | None = None,
) -> list[Window]:
    """Cut a local export into windows, one every `hop_s`, or else end to end. Each lies wholly in time with notes.

    With `labels`, which names one or more of a window's `targets`, they instead cover all the time that has those.
    `split` keeps one side. `store` says where the recordings are, for a layout that does not hold them.

    >>> batch = [window.targets() for window in windows("dataset", 5, split="train", labels="chords")[:8]]
    """
    folder, hop_s = Path(export).absolute(), length_s if hop_s is None else hop_s
    wanted = [labels] if isinstance(labels, str) else list(labels or ())
    if not (0 < length_s < inf and 0 < hop_s < inf):
        raise InputError(f"a window's length and hop must be above 0 s, and are {length_s:g} and {hop_s:g}")
    if split not in (None, *SIDES):
        raise InputError(f"{split!r} is not a split. The choices are {', '.join(SIDES)}.")
    if unknown := [name for name in wanted if name not in TARGETS]:
        raise InputError(f"{unknown[0]!r} is not a label. The choices are {', '.join(TARGETS)}.")
    if not (folder / ROWS).is_file():
        raise InputError(f"{export}: has no {ROWS}. `midimatch export` writes one.")
    by_recording = defaultdict[str, list[Row]](list)
    columns = ("audio_id", "midi_id", "song_id", "split", "file", "labelled")
    for row in read_table(folder / ROWS, columns, ("best", "duration_s")):
        if split in (None, row["split"]):
            by_recording[row["audio_id"]].append(row)
    recordings = _recordings(store)
    return [
        window
        for audio_id, rows in by_recording.items()
        for window in _of_recording(folder, rows, recordings.get(audio_id), wanted, length_s, hop_s)
    ]


def _of_recording(
    folder: Path, rows: list[Row], audio: Path | None, wanted: list[str], length_s: float, hop_s: float
) -> list[Window]:
    """The best files take their time first, and then the others by their fit, which is the manifest's order."""
    rows = sorted(rows, key=lambda row: row["best"].casefold() == "false")
    noted = [_noted(folder, row) for row in rows]
    found, taken = list[Window](), list[Span]()
    for row, spans in zip(rows, noted, strict=True):
        file = folder / row["file"]
        if file.suffix == ".csv":
            audio = folder / file.parent.name.replace("_labels", "_data") / f"{file.stem}.wav"
        # In MusicNet's layout, the songs of an album are in one file.
        in_file = joined(
            one for other, own in zip(rows, noted, strict=True) if other["file"] == row["file"] for one in own
        )
        source = Source(folder / targets_path(row["file"]), tuple(in_file), _duration_s(folder, row))
        free = without(_having(wanted, source.targets, spans), taken)
        places = list((_covering if wanted else _inside)(free, length_s, hop_s))
        ids = row["audio_id"], row["midi_id"], row["song_id"], row["split"]
        found += [Window(*ids, file, audio, start_s, length_s, own_s, source) for start_s, own_s in places]
        # What a hop leaves out between two windows is not for another file to fill.
        covered = [(start_s, start_s + own_s) for start_s, own_s in places]
        taken += free if wanted else joined(covered, max(hop_s - length_s, 0) + _LEAST_S)
    return sorted(found, key=lambda window: window.start_s)


def _noted(folder: Path, row: Row) -> list[Span]:
    try:
        return without(read_spans(row["labelled"]), unheard_spans(folder, row["file"]))
    except ValueError:
        raise InputError(f"{folder / ROWS}: the labelled seconds of {row['file']} cannot be read") from None


def _duration_s(folder: Path, row: Row) -> float:
    try:
        return float(row["duration_s"].replace(",", ".") or inf)
    except ValueError:
        raise InputError(f"{folder / ROWS}: the duration of {row['file']} cannot be read") from None


def _having(wanted: list[str], targets: Path, noted: list[Span]) -> list[Span]:
    """The time that has all of the `wanted` labels."""
    sources = sorted({source for name in wanted if (source := TARGETS[name])})
    arrays = read_targets(targets, sources) if sources else {}
    return reduce(shared, (known_spans(name, arrays, noted) for name in wanted or ["notes"]))


def _inside(spans: Sequence[Span], length_s: float, hop_s: float) -> Iterator[tuple[float, float]]:
    """The start and the own seconds of each window that fits wholly into one of the spans."""
    for start_s, end_s in spans:
        count = int((end_s - start_s - length_s + _ROUNDING_S) // hop_s) + 1
        yield from ((round(start_s + n * hop_s, 6), length_s) for n in range(count))


def _covering(spans: Sequence[Span], length_s: float, hop_s: float) -> Iterator[tuple[float, float]]:
    """The start and the own seconds of the windows that cover the spans. The last of each may reach beyond it."""
    for start_s, end_s in spans:
        if end_s - start_s > _LEAST_S:
            count = max(ceil((end_s - start_s - max(length_s, hop_s) - _LEAST_S) / hop_s), 0) + 1
            for at_s in (round(start_s + n * hop_s, 6) for n in range(count)):
                yield at_s, min(length_s, end_s - at_s)


def _recordings(store: OpenStore | PathLike | None) -> dict[str, Path]:
    if store is None:
        return {}
    rows = (store if isinstance(store, OpenStore) else OpenStore(store)).table(
        "recordings", ["audio_id", "kind", "paths"]
    )
    return {row["audio_id"]: Path(first_present(row["paths"])) for row in rows.to_pylist() if row["kind"] == "audio"}

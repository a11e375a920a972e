"""Bring a store's matches together with their MIDI file and their recording."""

from collections.abc import Sequence

from scipy.special import expit

from midimatch_spark.engines.engine import Rows
from midimatch_spark.reranking.judge import Verdict
from midimatch_spark.runs.store import WorkingStore
from midimatch_spark.stages.narrow import table_of
from midimatch_spark.stages.pairs import STORED_ANALYSIS, Lookup, RecordingWork, map_recordings
from midimatch_spark.store.paths import first_present
from midimatch_spark.store.schemas import Row

VERDICT = Verdict._fields[1:7]  # the columns of `matches` from which a pair is aligned, which the store does not change


def accepted_matches(store: WorkingStore) -> list[Row]:
    """Read the accepted rows of `matches` onto the driver, in a fixed order."""
    columns = ["midi_id", "audio_id", "midi_path", "audio_path", "confidence", "reviewed", *VERDICT]
    rows = store.arrow("matches", columns, ("accepted", [True]))
    return sorted(rows.to_pylist(), key=lambda row: (row["audio_id"], row["midi_id"]))


def verdict_of(match: Row) -> Verdict:
    """Read what the re-rank found from a row of `matches`."""
    return Verdict(float(expit(match["log_odds"])), *(match[name] for name in VERDICT))


def described(store: WorkingStore, matches: Sequence[Row]) -> list[Row]:
    """Add what `recordings` knows of each match's recording. One that is no longer there is left out."""
    columns = ["audio_id", "paths", "kind", "track_id", "artist", "title", "duration_s"]
    rows = store.arrow("recordings", columns, ("audio_id", sorted({match["audio_id"] for match in matches})))
    recordings = {row["audio_id"]: row for row in rows.to_pylist()}
    return [match | recordings[match["audio_id"]] for match in matches if match["audio_id"] in recordings]


def midi_lookup(store: WorkingStore, matches: Sequence[Row]) -> Lookup:
    """Let each match gain `midi`, the bytes of its MIDI file."""
    hashed = store.hashed("midi", sorted({match["midi_id"] for match in matches}))
    return Lookup(hashed, {"id": "midi_id"}, {"midi": "features"})


def on_recordings(
    store: WorkingStore,
    work: RecordingWork,
    schema: str,
    rows: Sequence[Row],
    columns: Sequence[str],
    timeout_s: int,
    lookups: Sequence[Lookup] = (),
    *,
    needs_files: bool = False,
    rows_per_task: int = 100,
) -> Rows:
    """Do `map_recordings` on some `columns` of `described` rows, each from a copy of its recording that exists.

    An analysis is taken from the store, unless the work `needs_files`.
    """
    analyses = set() if needs_files else {row["audio_id"] for row in rows if row["kind"] == "analysis"}
    rows = [
        row
        | {"audio_path": first_present(row["paths"]) if len(row["paths"]) > 1 else row["paths"][0]}
        | {"analysis_id": row["audio_id"] if row["audio_id"] in analyses else None}
        for row in rows
    ]
    if analyses:
        stored = Lookup(store.hashed("audio", sorted(analyses)), {"id": "analysis_id"}, {STORED_ANALYSIS: "features"})
        lookups = [*lookups, stored]
    store.reach(row["audio_path"] for row in rows if not row["analysis_id"])
    table = table_of(rows, list(dict.fromkeys([*columns, "audio_id", "audio_path", "kind", "analysis_id"])))
    return map_recordings(store.engine, work, schema, table, store.hasher, timeout_s, lookups, rows_per_task)


def between_checkpoints(
    pairs: Sequence[Row], weights: Sequence[float], least: float, most_steps: int
) -> list[list[Row]]:
    """Cut pairs into steps that weigh `least` or more. A recording is never divided.

    They go in the order of the recordings' paths, so that few steps need each archive.
    """
    enough = max(least, sum(weights) / most_steps)
    steps: list[list[Row]] = []
    held = enough
    for pair, weight in sorted(zip(pairs, weights, strict=True), key=lambda one: (one[0]["paths"], one[0]["audio_id"])):
        if held >= enough and (not steps or pair["audio_id"] != steps[-1][-1]["audio_id"]):
            steps.append([])
            held = 0
        steps[-1].append(pair)
        held += weight
    return steps

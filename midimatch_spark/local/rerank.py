"""Judge the candidates of a new store. A task has a few MIDI files, and the recordings that they claim."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby
from operator import itemgetter
from types import SimpleNamespace
from typing import Any, NamedTuple

from midimatch_spark.generations.registry import HasherFile
from midimatch_spark.local.hashing import BATCH, add_rejects
from midimatch_spark.local.workers import Workers
from midimatch_spark.lookup.matches import ranked_rows
from midimatch_spark.settings import Settings
from midimatch_spark.sources.collection import Side
from midimatch_spark.store import schemas
from midimatch_spark.store.batches import stored_rows
from midimatch_spark.store.schemas import Row
from midimatch_spark.store.store import Store
from midimatch_spark.tasks.bookkeeping import close_rerank
from midimatch_spark.tasks.judging import Case, Docket, Kept
from midimatch_spark.tasks.progress import Bar, drawing

_TASKS_PER_WORKER = 8  # more would end more evenly, but each reads its recordings again
_MOST_MIDIS = 100  # in a task


class _Block(NamedTuple):
    cases: list[Row]
    midis: dict[str, Kept]
    recordings: dict[str, Kept]


def rerank(store: Store, workers: Workers) -> dict[str, Any]:
    """Write `matches`, and give the counts as `spark.runs.rerank.update_matches` does."""
    state, settings = store.manifest.rerank, workers.settings
    acceptance, top = workers.hasher.acceptance(settings.rerank), settings.rerank.top
    with drawing(Bar("rerank")) as bar:
        cases = [row for row in store.arrow("candidates").to_pylist() if not top or row["rank"] <= top]
        judged = [row for rows in workers.map(_judge, list(_blocks(store, cases, workers)), bar) for row in rows]
        state.verdicts = [store.write_arrow(schemas.as_table(judged, schemas.JUDGED))]
        state.soundfont, state.timeout_s = "", settings.hash.timeout_s

        midis, recordings = (_files(store, side) for side in schemas.TABLE)
        size, matches = acceptance.size_of([file["duration_s"] for file in recordings.values()]), []
        judged.sort(key=itemgetter("midi_id"))
        for midi_id, rows in groupby((row for row in judged if "reason" not in row), itemgetter("midi_id")):
            pairs = [(midis[midi_id], recordings[row["audio_id"]], row) for row in rows]
            matches += ranked_rows(pairs, acceptance, size)
        store.publish_piece("matches", store.write_arrow(schemas.as_table(matches, schemas.MATCH)))

        reasons = {row["midi_id"]: row["reason"] for row in judged if "reason" in row}
        failed = [
            {"path": path, "stage": "rerank", "reason": reason}
            for midi_id, reason in reasons.items()
            for path in midis[midi_id]["paths"]
        ]
        if failed:
            state.rejects = store.write_arrow(schemas.as_table(failed, schemas.REJECTS))
            add_rejects(store, failed)
        close_rerank(store, settings, acceptance, bar.elapsed_s)
    return state.counts | {"judged": sum(case["verify"] for case in cases), "changed": True}


def _files(store: Store, side: Side) -> dict[str, Row]:
    key, more = schemas.ID[side], ["track_id"] if side == "audio" else []
    rows = store.arrow(schemas.TABLE[side], [key, "paths", "duration_s", *more]).to_pylist()
    return {row[key]: row | {"path": row["paths"][0]} for row in rows}


def _blocks(store: Store, cases: list[Row], workers: Workers) -> Iterator[_Block]:
    ids = sorted({case["midi_id"] for case in cases})
    count = max(_TASKS_PER_WORKER * workers.cores, len(ids) // _MOST_MIDIS + 1)
    numbers, shares = {midi_id: n % count for n, midi_id in enumerate(ids)}, defaultdict[int, list[Row]](list)
    for case in sorted(cases, key=itemgetter("audio_id", "verify")):
        shares[numbers[case["midi_id"]]].append(case)

    kept = {}
    for side, key in schemas.ID.items():
        wanted = {case[key] for case in cases if case["verify"]}
        rows = stored_rows(store, side, wanted, [BATCH], Kept._fields)
        kept[key] = {name: Kept(row["features"], row["embedding"] or b"") for name, row in rows.items()}
    for share in shares.values():
        sides = ({case[key]: files[case[key]] for case in share if case["verify"]} for key, files in kept.items())
        yield _Block(share, *sides)


def _judge(hasher: HasherFile, settings: Settings, block: _Block) -> list[Row]:
    docket, rows = Docket(hasher, settings), []
    docket.midis = block.midis
    for (audio_id, verify), group in groupby(block.cases, itemgetter("audio_id", "verify")):
        cases = [Case.of(SimpleNamespace(**row)) for row in group]
        if verify:
            rows += docket.verified(audio_id, block.recordings[audio_id], cases)
        else:
            rows += [docket.unverified(audio_id, case) for case in cases]
    docket.close()
    return rows

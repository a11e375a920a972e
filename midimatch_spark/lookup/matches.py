"""From verdicts to rows of `matches`, as `spark.stages.rerank.ranked_matches` makes them."""

from collections.abc import Iterable

from midimatch_spark.reranking.acceptance import Acceptance, e_value
from midimatch_spark.store import schemas
from midimatch_spark.store.schemas import Row


def ranked_rows(pairs: Iterable[tuple[Row, Row, Row]], acceptance: Acceptance, size: int) -> list[Row]:
    """Rank and accept the pairs of one file, in a store of this `Acceptance.size_of`.

    A pair is a MIDI file, a recording, and a verdict with its `hash_distance`. Either file has its id, its `path` and
    its `duration_s`, and the recording its `track_id`.
    """
    rows = []
    for midi, recording, verdict in pairs:
        row, p_value = verdict | {"track_id": recording["track_id"]}, verdict["p_value"]
        for side, file in (("midi", midi), ("audio", recording)):
            row |= {f"{side}_id": file[f"{side}_id"], f"{side}_path": file["path"]}
            row[f"{side}_end_s"] = min(row[f"{side}_end_s"], file["duration_s"])
        row["e_value"] = None if p_value is None else float(e_value(p_value, size))
        rows.append(row | {"accepted": bool(acceptance.accepts(row["confidence"], p_value, size))})
    rows.sort(key=lambda row: (-row["log_odds"], row["hash_distance"], row["midi_id"], row["audio_id"]))
    ranked = (row | {"rank": rank} for rank, row in enumerate(rows, 1))
    return [{name: row[name] for name in schemas.MATCHES} for row in ranked]

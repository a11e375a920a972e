"""Judge each candidate, and rank and accept the pairs.

A task takes some MIDI files and holds them while the recordings that any of them wants go by. So each MIDI file is read
once, and each recording travels once to each task.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from math import ceil
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from midimatch_spark.engines.engine import Dealt, Engine, Rows, Shared
from midimatch_spark.engines.shares import Share, conformed
from midimatch_spark.model.registry import HasherFile
from midimatch_spark.reranking.acceptance import Acceptance, e_value
from midimatch_spark.settings import Settings
from midimatch_spark.stages.judging import Candidate, Features, Verifier
from midimatch_spark.stages.narrow import in_turn, looked_up, ranks_within, tasks_by
from midimatch_spark.store import schemas
from midimatch_spark.store.schemas import Row

_MIDIS_PER_TASK = 100  # a worker holds about 2 MB for each
_NEAREST_FIRST = [("hash_distance", "ascending"), ("midi_id", "ascending"), ("audio_id", "ascending")]


class FeatureRows(NamedTuple):
    """Wide rows with the `features` and the `embedding` of some files, whose ids are in the column `key`."""

    rows: Rows
    key: str

    def dealt(self, pairs: pa.Table, column: str) -> Dealt:
        """Send each file to the tasks whose pairs name it in a column."""
        schema = f"{self.key} string, features binary, embedding binary"
        return Dealt(self.rows, schema, tasks_by(pairs, column, self.key))


def to_judge(candidates: pa.Table, settings: Settings) -> pa.Table:
    """Choose the candidates that get a verdict, as rows of `schemas.CASE`."""
    chosen = candidates.filter(pc.field("rank") <= settings.rerank.top) if settings.rerank.top else candidates
    return chosen.select(schemas.names(schemas.CASE))


def judge_pairs(
    engine: Engine, pairs: pa.Table, midis: FeatureRows, recordings: FeatureRows, hasher: HasherFile, settings: Settings
) -> Rows:
    """Give each pair a verdict, or the `reason` why its MIDI file could not be judged."""
    # Each task reads the recordings again, so the tasks are as few as keep the cores equally busy.
    count = engine.cores * ceil(len(pc.unique(pairs["midi_id"])) / _MIDIS_PER_TASK / engine.cores) or 1
    pairs = in_turn(pairs, count, together="midi_id")
    verified = pairs.filter(pc.field("verify"))  # only those need their files' features
    work = partial(_judge, engine.share(hasher, hasher.digest), settings)
    return engine.map(
        work, schemas.JUDGED, pairs, midis.dealt(verified, "midi_id"), recordings.dealt(verified, "audio_id")
    )


def ranked_matches(
    judged: pa.Table, midis: pa.Table, recordings: pa.Table, acceptance: Acceptance, size: int, per: str = "midi_id"
) -> pa.Table:
    """Make rows of `matches` from verdicts, for a store of this `Acceptance.size_of`.

    Either side's files have an id, a `path` and a `duration_s`, and recordings a `track_id`.
    """
    judged = judged.filter(pc.field("reason").is_null())
    judged = judged.sort_by([(per, "ascending"), ("log_odds", "descending"), *_NEAREST_FIRST])
    columns = {name: judged[name] for name in judged.column_names}
    for side, files in (("midi", midis), ("audio", recordings)):
        mine = looked_up(files, f"{side}_id", judged[f"{side}_id"])
        columns[f"{side}_path"] = mine["path"]
        columns[f"{side}_end_s"] = pc.min_element_wise(judged[f"{side}_end_s"], mine["duration_s"])
    columns["track_id"] = mine["track_id"]
    p_values = judged["p_value"].to_numpy()
    columns["e_value"] = pa.array(e_value(p_values, size), from_pandas=True)
    columns["accepted"] = np.asarray(acceptance.accepts(judged["confidence"].to_numpy(), p_values, size))
    columns["rank"] = ranks_within(judged[per])
    return conformed(pa.table(columns), schemas.arrow_schema(schemas.MATCH))


def with_first_path(files: pa.Table) -> pa.Table:
    """Replace the `paths` of some rows of `midis` or `recordings` by the `path` that `matches` shows."""
    return files.append_column("path", pc.list_element(files["paths"], 0)).drop_columns("paths")


def _judge(
    hasher: Shared[HasherFile], settings: Settings, pairs: Share, midis: Share, recordings: Share
) -> Iterator[Row]:
    verifier = Verifier(hasher.value, settings)
    waiting = defaultdict[str, list[Candidate]](list)
    for pair in pairs:
        if pair["verify"]:
            waiting[pair["audio_id"]].append(Candidate.of(pair))
        else:
            yield verifier.unverified(pair["audio_id"], Candidate.of(pair))
    verifier.midis.update(_features(midis))
    for audio_id, features in _features(recordings):
        candidates = [one for one in waiting.pop(audio_id, ()) if one.midi_id in verifier.midis]
        yield from verifier.verified(audio_id, features, candidates)
    verifier.close()


def _features(files: Share) -> Iterator[tuple[str, Features]]:
    """An id may come more than once. The row of a copy has no features."""
    for key, features, embedding in (file.values() for file in files):
        if features is not None:
            yield key, Features(features, embedding or b"")

"""Judge each candidate.

A task takes some MIDI files and holds them while the recordings that any of them wants go by. So each MIDI file is read
once, and each recording travels once to each task.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import partial
from math import ceil
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from midimatch_spark.engines.engine import Dealt, Engine, Rows, Shared
from midimatch_spark.engines.shares import Share
from midimatch_spark.model.registry import HasherFile
from midimatch_spark.settings import Settings
from midimatch_spark.stages.judging import Candidate, Features, Verifier
from midimatch_spark.stages.narrow import in_turn, tasks_by
from midimatch_spark.store import schemas
from midimatch_spark.store.schemas import Row

_MIDIS_PER_TASK = 100  # a worker holds about 2 MB for each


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
    for audio_id, features in _features(recordings.paced()):
        candidates = [one for one in waiting.pop(audio_id, ()) if one.midi_id in verifier.midis]
        yield from verifier.verified(audio_id, features, candidates)
    verifier.close()


def _features(files: Iterable[Row]) -> Iterator[tuple[str, Features]]:
    """An id may come more than once. The row of a copy has no features."""
    for key, features, embedding in (file.values() for file in files):
        if features is not None:
            yield key, Features(features, embedding or b"")

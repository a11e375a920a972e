"""The re-rank's work on files of one song: try them where one of them matches, and tell whether two are that."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from midimatch_spark.engines.engine import Dealt, Engine, Rows, Shared
from midimatch_spark.engines.shares import Share
from midimatch_spark.features.cqt import unit_rows
from midimatch_spark.hashing.frames import embedding_from
from midimatch_spark.hashing.space import DESCRIPTOR_SIZE, Hashed
from midimatch_spark.model.registry import HasherFile, load_hasher
from midimatch_spark.reranking import claims
from midimatch_spark.searching.plan import SearchPlan
from midimatch_spark.searching.searcher import Searcher
from midimatch_spark.settings import Settings
from midimatch_spark.songs.comparison import MEASURES, compare, log_odds, prepared
from midimatch_spark.songs.sketches import Sketch
from midimatch_spark.sources.collection import Side
from midimatch_spark.stages import blocks, songs
from midimatch_spark.stages.narrow import among, distinct, in_ranges, looked_up, tasks_by, without
from midimatch_spark.stages.ranking import with_a_say
from midimatch_spark.store import schemas
from midimatch_spark.store.schemas import Row

PAIR = ["midi_id", "audio_id"]
PRECHECK_BAR = 0.7  # as in a small store
_PAIRS_PER_TASK = 500


def untried(verdicts: pa.Table, midis: pa.Table, settings: Settings) -> pa.Table:
    """List the pairs that were not verified, and whose MIDI file is much like a sure one of their recording.

    `midis` has the id and the `descriptors` of every file. There are none if the user has limited the candidates.
    """
    leaders = claims.sure_leaders(among(with_a_say(verdicts), midis, ["midi_id"]))
    if settings.rerank.top or not settings.search.looks_deeper:
        leaders = leaders.slice(0, 0)
    pairs = claims.to_try(leaders, midis["midi_id"], whole_descriptors(midis["descriptors"]))
    return without(distinct(pairs, PAIR), verdicts.filter(pc.field("verify")), PAIR)


def whole_descriptors(column: pa.ChunkedArray) -> np.ndarray:
    """Give the first descriptor of each file at unit length. It is all zeros if the file has none."""
    firsts = pc.binary_slice(column.fill_null(b""), 0, DESCRIPTOR_SIZE).to_pylist()
    values = np.frombuffer(b"".join(first or bytes(DESCRIPTOR_SIZE) for first in firsts), np.int8)
    return unit_rows(values.reshape(-1, DESCRIPTOR_SIZE).astype(np.float32))


def placed(engine: Engine, pairs: pa.Table, tables: dict[Side, Rows], searcher: Searcher) -> pa.Table:
    """Search some given pairs in full, in the rows of `midis` and `recordings`. Gives rows of `schemas.CASE`."""
    pairs = in_ranges(pairs.sort_by("midi_id"), engine.task_count(len(pairs), _PAIRS_PER_TASK), together="midi_id")
    sides = [
        Dealt(tables[side], f"{key} string, {blocks.SCHEMA[side]}", tasks_by(pairs, key))
        for side, key in schemas.ID.items()
    ]
    cases = engine.map(partial(_place_all, engine.share(searcher)), schemas.CASE, pairs, *sides)
    return engine.collect(cases, schemas.CASE)


def cases_of(searcher: Searcher, midi_id: str, midi: Hashed, recordings: dict[str, Hashed]) -> Iterator[Row]:
    """Search one MIDI file in full in some recordings, and give a row of `schemas.CASE` for each."""
    ids = list(recordings)
    nearest = searcher.index(list(recordings.values())).nearest(midi, searcher.chance(midi), SearchPlan(len(ids)))
    for number, place in nearest.places().items():
        yield {
            "midi_id": midi_id,
            "audio_id": ids[number],
            "verify": True,
            "glance_bar": PRECHECK_BAR,
        } | place._asdict()


def hashed_by_id(rows: pa.Table) -> dict[str, Hashed]:
    """Read rows that have an id and then the columns of `blocks.SCHEMA`."""
    files = blocks.Files.of(rows.rename_columns(["id", *rows.column_names[1:]]).combine_chunks().to_batches())
    return dict(zip(files.ids, files.hashed, strict=True))


def _place_all(searcher: Shared[Searcher], pairs: Share, midis: Share, recordings: Share) -> Iterator[Row]:
    wanted = defaultdict[str, list[str]](list)
    for pair in pairs:
        wanted[pair["midi_id"]].append(pair["audio_id"])
    queries = hashed_by_id(midis.whole())
    targets = hashed_by_id(recordings.whole())
    for midi_id, audio_ids in wanted.items():
        yield from cases_of(searcher.value, midi_id, queries[midi_id], {key: targets[key] for key in audio_ids})


def kinships(engine: Engine, pairs: pa.Table, hashed: Rows, hasher: HasherFile, timeout_s: int) -> pa.Table:
    """Compare pairs of MIDI files, `first` and `second`, which are among the `hashed` rows of `hasher`.

    Gives rows of `schemas.KINSHIP`. The log odds are null if a file could not be read.
    """
    shipped = load_hasher()  # the comparison is fitted to it
    sketches = songs.sketched(
        engine, hashed, midis_in(pairs), shipped, timeout_s, is_its_own=hasher.digest == shipped.digest
    )
    with engine.kept(sketches) as kept:
        files = engine.collect(kept, "midi_id string, descriptor binary").drop_null()
        usable = pairs.filter(pc.field("first").isin(files["midi_id"]) & pc.field("second").isin(files["midi_id"]))
        compared = engine.collect(songs.compared(engine, usable, kept), songs.COMPARED)
    first, second = (
        whole_descriptors(looked_up(files, "midi_id", compared[side])["descriptor"]) for side in ("first", "second")
    )
    measures = np.frombuffer(b"".join(compared["measures"].to_pylist()), MEASURES)
    found = compared.select(["first", "second"]).append_column("log_odds", [_rounded(measures, first, second)])
    return pairs.join(found, ["first", "second"]).select(schemas.names(schemas.KINSHIP))


def kinship_of(first: Sketch, second: Sketch) -> float:
    """Give the log odds of `kinships` for one pair."""
    measures = compare(*(prepared(embedding_from(one.frames)) for one in (first, second)))
    return float(_rounded(measures, *(whole_descriptors(pa.array([one.descriptor])) for one in (first, second)))[0])


def midis_in(pairs: pa.Table) -> list[str]:
    """List the ids that are the `first` or the `second` of some pairs."""
    return sorted({*pairs["first"].to_pylist(), *pairs["second"].to_pylist()})


def _rounded(measures: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return log_odds(measures, np.einsum("ij,ij->i", first, second)).round(2)

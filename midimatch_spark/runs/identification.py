"""Which of a store's recordings does each excerpt come from, and which are the same music?"""

from collections.abc import Callable, Iterator, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from midimatch_spark.build import build_digest
from midimatch_spark.errors import InputError, UnusableFile
from midimatch_spark.lookup.library import THRESHOLD
from midimatch_spark.lookup.probes import probes_of_file
from midimatch_spark.lookup.stored_library import load_library
from midimatch_spark.media.analysis_files import NotAnAnalysis, refuse_as_query
from midimatch_spark.runs.hashing import take_listing
from midimatch_spark.runs.store import Say, WorkingStore
from midimatch_spark.searching.hits import Hit
from midimatch_spark.settings import Settings
from midimatch_spark.songs.groups import groups_of
from midimatch_spark.sources.collection import files_under, is_remote
from midimatch_spark.sources.items import Source, items_under
from midimatch_spark.stages import identification as stage
from midimatch_spark.stages.listing import guessed_files
from midimatch_spark.store import schemas
from midimatch_spark.store.paths import first_present
from midimatch_spark.store.schemas import Row

COLUMNS = ("query", "audio_path", "offset_s", "semitones", "speed", "confidence", "accepted", "audio_id", "reason")
_DUPLICATES = "group_id string, audio_id string, audio_path string, duration_s double"


def check_has_audio(store: WorkingStore, say: Say) -> None:
    """Refuse a store that has no sound to compare, and say if its analyses are left out."""
    store.require("recordings")
    state = store.manifest.hash_audio
    analyses = state.analyses or 0
    if analyses == state.counts.get("hashed", 0):
        held = "only analyses, which have no samples to compare" if analyses else "no usable recording"
        raise InputError(f"{store.path}: holds {held}. This needs a store with audio.")
    if analyses:
        say(f"The store's {analyses:,} analyses are left out, because they have no samples to compare.")


def identify(store: WorkingStore, queries: Sequence[str], settings: Settings) -> Iterator[Row]:
    """Give a row with the `COLUMNS` for each query. A few local ones are answered in this process."""
    _check_knows_keys(store)
    is_local = not any(map(is_remote, [*queries, store.path]))
    if is_local and len(files_under(queries, "audio", archives=True, analyses=True)) < settings.identify.spark_from:
        return _identify_here(store, queries)
    return _identify_in_tasks(store, queries, settings)


def update_duplicates(store: WorkingStore) -> None:
    """Bring up to date the table of the files that have a copy, or share a stretch of sound with another."""
    _check_knows_keys(store)
    inputs = [store.manifest.hash_audio.version, build_digest()]
    if store.manifest.duplicates.inputs == inputs and store.is_whole("duplicates"):
        return
    audio = _audio(store)
    with store.showing("duplicates") as progress:
        progress.steps = 1
        hits = stage.hits_of_stored(store.engine, store.hashed("audio", audio["id"]), audio, store.hasher.space)
    links = hits.filter(pc.field("query") != pc.field("audio_id")).to_pylist()
    groups = groups_of(sorted({(link["query"], link["audio_id"]) for link in links}))
    rows = (
        one | {"group_id": groups.get(one["id"], one["id"]), "audio_id": one["id"], "audio_path": path}
        for one in audio.to_pylist()
        if one["id"] in groups or len(one["paths"]) > 1
        for path in one["paths"]
    )
    store.publish("duplicates", schemas.as_table(rows, _DUPLICATES))
    store.manifest.duplicates.inputs = inputs
    store.save()


def answer(query: str, hit: Hit | None = None, **fields: object) -> Row:
    """Make a query's row."""
    found = hit._asdict() | {"confidence": hit.confidence} if hit else {"confidence": 0.0}
    return dict.fromkeys(COLUMNS) | found | {"query": query, "accepted": found["confidence"] >= THRESHOLD} | fields


def each_query(queries: Sequence[str], answering: Callable[[str, Source], Row]) -> Iterator[Row]:
    """Answer the recordings under some local paths, or give the `reason` why one cannot be."""
    for path, source, reason in items_under(queries, "audio", analyses=True):
        try:
            if source is None:
                raise UnusableFile(reason)
            refuse_as_query(path, source)
            yield answering(path, source)
        except NotAnAnalysis:
            continue
        except UnusableFile as error:
            yield answer(path, reason=str(error))


def _check_knows_keys(store: WorkingStore) -> None:
    if store.hasher.space.keys < 12:
        raise InputError(f"{store.path}: this needs hashes that know keys, and the {store.hasher.kind} hasher's do not")


def _audio(store: WorkingStore) -> pa.Table:
    """An analysis has no samples to compare, so it is left out."""
    rows = store.arrow("recordings", ["audio_id", "paths", "duration_s", "batch"], ("kind", ["audio"]))
    return rows.rename_columns({"audio_id": "id"}).sort_by("batch")


def _identify_here(store: WorkingStore, queries: Sequence[str]) -> Iterator[Row]:
    library, recordings = load_library(store, store.hasher.space)

    def answering(path: str, source: Source) -> Row:
        hit = library.identify(probes_of_file(store.hasher, source))
        [found] = recordings.slice(hit.recording, 1).to_pylist()
        return answer(path, hit, audio_id=found["audio_id"], audio_path=first_present(found["paths"]))

    return each_query(queries, answering)


def _identify_in_tasks(store: WorkingStore, queries: Sequence[str], settings: Settings) -> Iterator[Row]:
    audio = _audio(store)
    with store.showing("identify") as progress:
        progress.steps = 1
        listing = take_listing(store, "audio", queries)
        count = int(guessed_files(listing, "audio").sum())
        hashed = store.hashed("audio", audio["id"])
        hits = stage.hits_of_files(store.engine, listing, count, hashed, audio, store.hasher, settings.hash.timeout_s)
    paths = dict(zip(audio["id"].to_pylist(), audio["paths"].to_pylist(), strict=True))
    worst_first = hits.sort_by([("log_odds", "ascending"), ("audio_id", "descending")]).to_pylist()
    for query, best in {row["query"]: row for row in worst_first}.items():
        if best["reason"]:
            yield answer(query, reason=best["reason"])
        else:
            hit = Hit(best["log_odds"], 0, best["offset_s"], best["semitones"], best["speed"])
            yield answer(query, hit, audio_id=best["audio_id"], audio_path=first_present(paths[best["audio_id"]]))

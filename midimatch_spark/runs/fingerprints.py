"""`identify --method autoencoder`, and the store's table `fingerprints` that it keeps up to date."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from midimatch_spark.build import build_digest
from midimatch_spark.errors import InputError
from midimatch_spark.media.audio import Source, read_audio
from midimatch_spark.published.fingerprints import autoencoder
from midimatch_spark.published.fingerprints.autoencoder import Fingerprinter
from midimatch_spark.runs.identification import answer, each_query
from midimatch_spark.runs.pairs import on_recordings
from midimatch_spark.runs.store import Say, WorkingStore
from midimatch_spark.settings import Settings
from midimatch_spark.store import schemas
from midimatch_spark.store.paths import first_present
from midimatch_spark.store.schemas import Row

_SCHEMA = "audio_id string, audio_path string, fingerprints binary, reason string"


def identify(
    store: WorkingStore, queries: Sequence[str], model: Fingerprinter, settings: Settings, say: Say
) -> Iterator[Row]:
    """Give the rows that `identification.identify` would, by the published fingerprints."""
    hop = settings.identify.fingerprint_hop
    key = [model.digest, hop, build_digest()]
    is_current = store.manifest.fingerprints.inputs == [key, store.manifest.hash_audio.version]
    if not is_current or not store.is_whole("fingerprints"):
        with store.writing(), store.showing("fingerprint"):
            _update(store, model, key, settings)
    recordings = store.arrow("fingerprints").sort_by("audio_id").to_pylist()
    vectors = [
        np.frombuffer(row.pop("fingerprints") or b"", np.float16).reshape(-1, autoencoder.SIZE) for row in recordings
    ]
    for row in recordings:
        if row["reason"]:
            say(f"No fingerprints of {row['audio_path']}: {row['reason']}")
    if not any(map(len, vectors)):
        raise InputError(f"{store.path}: none of its recordings could be fingerprinted")
    index = autoencoder.FingerprintIndex(vectors, hop)

    def answering(path: str, source: Source) -> Row:
        hit = index.identify(
            model.fingerprints(read_audio(source), autoencoder.QUERY_HOP, autoencoder.QUERY_FINGERPRINTS)
        )
        return answer(path, hit, **recordings[hit.recording], semitones=None, speed=None)

    return each_query(queries, answering)


def _update(store: WorkingStore, model: Fingerprinter, key: list[Any], settings: Settings) -> None:
    state = store.manifest.fingerprints
    wanted = store.arrow("recordings", ["audio_id", "paths", "kind"], ("kind", ["audio"])).to_pylist()
    same_model = bool(state.inputs) and state.inputs[0] == key and store.is_whole("fingerprints")
    earlier = store.arrow("fingerprints").to_pylist() if same_model else []
    done = {row["audio_id"]: row for row in earlier if not row["reason"]}
    rows = [
        done[one["audio_id"]] | {"audio_path": first_present(one["paths"])} for one in wanted if one["audio_id"] in done
    ]
    if new := [one for one in wanted if one["audio_id"] not in done]:
        work = partial(_fingerprint, model.data, settings.identify.fingerprint_hop)
        made = on_recordings(store, work, _SCHEMA, new, (), 10 * settings.hash.timeout_s)
        rows += store.engine.stream(made)
    if not same_model:  # or a crash after the next step would leave the table mislabelled
        state.inputs = None
        store.save()
    store.publish("fingerprints", schemas.as_table(rows, _SCHEMA))
    state.inputs = [key, store.manifest.hash_audio.version]
    store.save()


def _fingerprint(weights: bytes, hop: int, _: Any, source: Source, rows: list[Row]) -> list[Row]:
    vectors = Fingerprinter(weights).fingerprints(read_audio(source), hop)
    return [rows[0] | {"fingerprints": vectors.astype(np.float16).tobytes()}]

"""Keep a store's `fingerprints` table up to date, for `identify --method autoencoder`."""

from functools import partial
from typing import Any

import numpy as np

from midimatch_spark.build import build_digest
from midimatch_spark.media.audio import Source, read_audio
from midimatch_spark.published.fingerprints.autoencoder import SIZE, Fingerprinter
from midimatch_spark.settings import Settings
from midimatch_spark.spark.inputs.matched import map_recordings
from midimatch_spark.spark.inputs.presence import with_audio_path
from midimatch_spark.spark.progress import showing
from midimatch_spark.spark.store import SparkStore
from midimatch_spark.store.schemas import Row

_SCHEMA = "audio_id string, audio_path string, fingerprints binary, reason string"


def stored_fingerprints(
    store: SparkStore, model: Fingerprinter, settings: Settings
) -> tuple[list[Row], list[np.ndarray]]:
    """Give each recording's row and its fingerprints. Spark starts only if some are missing."""
    key = [model.digest, settings.identify.fingerprint_hop, build_digest()]
    if store.manifest.fingerprints.inputs != [key, store.manifest.hash_audio.version] or not store.is_whole(
        "fingerprints"
    ):
        with store.writing(), showing("fingerprint", store.spark):
            _update(store, model, key, settings)
    rows = store.arrow("fingerprints").sort_by("audio_id").to_pylist()
    vectors = [np.frombuffer(row.pop("fingerprints") or b"", np.float16).reshape(-1, SIZE) for row in rows]
    return rows, vectors


def _update(store: SparkStore, model: Fingerprinter, key: list[Any], settings: Settings) -> None:
    state = store.manifest.fingerprints
    wanted = with_audio_path(store.table("recordings").where("kind = 'audio'").select("audio_id", "paths"))
    same_model = bool(state.inputs) and state.inputs[0] == key and store.is_whole("fingerprints")
    done = store.table("fingerprints") if same_model else store.read_pieces([], _SCHEMA)
    kept = wanted.join(done.where("reason is null").drop("audio_path"), "audio_id")
    work, timeout_s = partial(_fingerprint, model.data, key[1]), 10 * settings.hash.timeout_s
    new = map_recordings(wanted.join(kept, "audio_id", "anti"), work, _SCHEMA, store.hasher, timeout_s)
    if not same_model:  # or a crash after the next step would leave the table mislabelled
        state.inputs = None
        store.save()
    store.publish("fingerprints", kept.unionByName(new))
    state.inputs = [key, store.manifest.hash_audio.version]
    store.save()


def _fingerprint(weights: bytes, hop: int, _: Any, source: Source, rows: list[Row]) -> list[Row]:
    vectors = Fingerprinter(weights).fingerprints(read_audio(source), hop)
    return [rows[0] | {"fingerprints": vectors.astype(np.float16).tobytes()}]

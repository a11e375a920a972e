"""Weights files of format 1. They are never made again.

`weights-1` and `store-1` are of commit 52f63b1. `store-2` and `hashes-a1464a2.json` are of commit a1464a2.
"""

import json
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
from tables import rows

from midimatch_spark import load_hasher
from midimatch_spark.hashing.tower_hasher import TowerHasher
from midimatch_spark.media.analysis import Analysis
from midimatch_spark.media.audio import RATE, load_audio, write_audio
from midimatch_spark.media.midi import load_midi, read_midi
from midimatch_spark.media.weights import parse_weights
from midimatch_spark.published.fingerprints.autoencoder import Fingerprinter
from midimatch_spark.store.store import Store
from midimatch_spark.training.conversion import carried_over
from midimatch_spark.transcription.transcribe import activations, load_model

WEIGHTS, STORE = Path(__file__).with_name("weights-1"), Path(__file__).parents[1] / "spark/store-1"
PITCHES = [60, 64, 67, 72, 55, 62]


def tones():
    """The `PITCHES`, for 0.6 s each, with five harmonics."""
    times_s, harmonics = np.arange(round(0.6 * RATE)) / RATE, np.arange(1, 6)[:, None]
    waves = (
        np.sin(2 * np.pi * 440 * 2 ** ((pitch - 69) / 12) * harmonics * times_s) / harmonics**2 for pitch in PITCHES
    )
    return np.concatenate([0.3 * wave.sum(axis=0) for wave in waves]).astype(np.float32)


def towers_of(store):
    """A frozen store's towers, as `train --start` carries them over."""
    old = parse_weights((store / "_work/hasher.safetensors").read_bytes(), "hasher")
    return TowerHasher(carried_over(old, load_hasher().weights))


def test_the_first_releases_towers_give_nearly_the_hashes_that_they_gave_then(collection):
    hasher = towers_of(STORE)
    now = {
        ("midis", "song-1.mid"): hasher.hash_midi(load_midi(collection / "midi/song-1.mid")),
        ("recordings", "take-1.ogg"): hasher.hash_audio([load_audio(collection / "audio/take-1.ogg")]),
    }
    for (table, name), hashed in now.items():
        [then] = [
            np.array(row["hashes"]).view(np.uint64) for row in rows(STORE, table) if row["paths"][0].endswith(name)
        ]
        # Of 48 bits. Both towers now read registers in place of octaves, and the recording is rendered anew.
        assert np.bitwise_count(hashed.hashes ^ then).mean() < (5 if table == "midis" else 8)


def test_the_default_hasher_of_a1464a2_gives_the_hashes_that_it_gave_then():
    """That store holds the weights, and copies of the MIDI files and of the analysis that they hashed."""
    store = Store(str(STORE.with_name("store-2")))
    hasher = towers_of(STORE.with_name("store-2"))

    def hashed_then(side, keep):
        pieces = [batch.piece for batch in store.manifest.hashing(side).batches]
        return list(filter(keep, store.arrow_pieces(pieces, ["kind", "features", "hashes"]).to_pylist()))

    [analysis] = hashed_then("audio", lambda row: row["kind"] == "analysis")
    pairs = [(hasher.hash_midi(read_midi(row["features"])), row["hashes"]) for row in hashed_then("midi", bool)]
    pairs.append((hasher.hash_analysis(Analysis.from_bytes(analysis["features"])), analysis["hashes"]))
    pairs.append((hasher.hash_audio([tones()]), json.loads(WEIGHTS.with_name("hashes-a1464a2.json").read_text())))
    assert len(pairs) == 9
    for now, then in pairs:  # of 48 bits, one that lies at zero may differ between CPUs
        assert np.bitwise_count(now.hashes ^ np.array(then, np.uint64)).mean() < 0.1


def test_a_note_model_still_transcribes(run, tmp_path):
    write_audio(tmp_path / "a.wav", tones(), RATE)
    run("transcribe", tmp_path / "a.wav", "--model", WEIGHTS / "notes.safetensors", "--out", tmp_path / "a.csv")
    notes = np.loadtxt(tmp_path / "a.csv", delimiter=",", skiprows=1)
    assert notes[notes[:, 1] - notes[:, 0] > 0.4, 2].tolist() == PITCHES


@pytest.mark.parametrize(
    ("name", "features", "then"),
    [
        ("spectrogram", 1024, [1.16, 3.35, 5.0]),
        ("log-spectrogram", 1024, [-1.97, 2.2, 3.68]),
        ("relugram", 1024, [-0.62, -1.8, -5.11]),
        ("mlp", 500, [5.3, -4.84, -6.88]),
        ("cnn", 13500, [-3.97, 2.42, -6.19]),
    ],
)
def test_musicnets_models_give_the_scores_that_they_gave_then(tmp_path, name, features, then):
    """These files run to megabytes, so they are written here, field by field, as the first release wrote them."""
    shapes = {"notes.weight": (128, features), "notes.bias": (128,)}
    shapes |= {"filters.weight": (500, 2048)} if name in ("mlp", "cnn") else {}
    arrays = {f"network.{key}": np.cos(np.arange(np.prod(size)) ** 1.5).reshape(size) for key, size in shapes.items()}
    about = json.dumps({"purpose": "notes", "model": name, "threshold": 0.25, "format": 1})
    safetensors.numpy.save_file(
        {k: v.astype(np.float32) for k, v in arrays.items()}, tmp_path / "w", {"midimatch": about}
    )
    write_audio(tmp_path / "a.wav", tones(), RATE)
    model, threshold = load_model(tmp_path / "w")
    assert threshold == 0.25
    assert activations(model, tmp_path / "a.wav", every=40)[1, :3, 0].tolist() == pytest.approx(then, abs=0.05)


def test_an_autoencoder_gives_the_fingerprint_that_it_gave_then():
    fingerprint = Fingerprinter.load(WEIGHTS / "fingerprints.safetensors").fingerprints(tones(), 64)[0]
    then = [-0.143, -0.135, 0.14, 0.125, -0.147, -0.011, -0.03, -0.046]
    assert fingerprint[:8].tolist() == pytest.approx(then, abs=0.02)

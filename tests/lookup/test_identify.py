import json
import shlex
import shutil

import numpy as np
import pytest
from tables import rows

from midimatch_spark.media.audio import RATE, at_level, load_audio, write_audio
from midimatch_spark.media.synthesis import synthesize
from midimatch_spark.rendering.composer import compose


@pytest.fixture(scope="module")
def queries(collection, tmp_path_factory):
    folder, take = (
        tmp_path_factory.mktemp("queries"),
        load_audio(collection / "audio/take-3.ogg")[12 * RATE : 24 * RATE],
    )
    write_audio(folder / "1-noisy.wav", take + np.random.default_rng(0).normal(0, 0.05, len(take)), RATE)
    write_audio(folder / "2-faster.wav", take, round(RATE * 2 ** (2 / 12)))
    write_audio(folder / "3-unknown.wav", at_level(synthesize(compose(50)[0], end_s=10)), RATE)
    (folder / "4-broken.wav").write_text("no")
    return folder


def check(answers):
    noisy, faster, unknown, broken = answers
    for answer, semitones in ((noisy, 0), (faster, 2)):
        assert (answer["audio_path"][-10:], answer["accepted"], answer["semitones"]) == ("take-3.ogg", True, semitones)
        assert answer["offset_s"] == pytest.approx(12, abs=0.1)
        assert answer["speed"] == pytest.approx(2 ** (semitones / 12), abs=0.01)
    assert (unknown["accepted"], broken["accepted"], broken["reason"][:8]) == (False, False, "no audio")


def test_a_few_queries_are_answered_with_no_java(installed, matched, queries):
    command = f"JAVA_HOME=/nowhere midimatch identify . --store {shlex.quote(str(matched))} --format json"
    check(json.loads(installed.shell(command, queries)))


def test_many_queries_get_the_same_answers_in_tasks(engine, run, matched, queries, tmp_path):
    (tmp_path / "a.toml").write_text("[identify]\nspark_from = 2")
    check(run("identify", queries, "--store", matched, "--format", "json", "--config", tmp_path / "a.toml"))
    assert "4-broken.wav: no audio" in run("identify", queries / "4-broken.wav", "--store", matched, status=2)


def test_the_autoencoder_keeps_its_fingerprints_in_the_store(run, store, queries):
    [answer] = run("identify", queries / "1-noisy.wav", "--store", store, "--method", "autoencoder", "--format", "json")
    assert (answer["audio_path"][-10:], answer["accepted"]) == ("take-3.ogg", True)
    assert answer["offset_s"] == pytest.approx(12, abs=0.2)
    assert len(rows(store, "fingerprints")) == 7


@pytest.mark.ci_only
def test_fingerprints_can_be_trained(installed, collection, tmp_path):
    from midimatch_spark.published.fingerprints.autoencoder import Fingerprinter

    installed.shell(f"midimatch train fingerprints --audio {collection}/audio --out w --steps 1", tmp_path)
    vectors = Fingerprinter.load(tmp_path / "w").fingerprints(load_audio(collection / "audio/take-1.ogg"), 64)
    np.testing.assert_allclose(np.linalg.norm(vectors, axis=1), np.ones(19), atol=0.01)


def test_the_autoencoder_learns_to_decode_what_it_hears(tmp_path, monkeypatch):
    import torch

    from midimatch_spark.published.fingerprints import learning

    monkeypatch.setattr(learning, "_ANCHORS", 2)
    notes = np.random.default_rng(0).integers(40, 44, 20).repeat(16)
    variants = [np.tile(notes, (6, 1)).astype(np.uint8)]
    network = learning.train_fingerprints(variants, variants, steps=8, seed=0, checkpoint=tmp_path / "checkpoint.pt")
    heard = torch.from_numpy(notes[None, :128])
    assert torch.nn.functional.cross_entropy(network(heard)[1][0], heard[0]) < 3.5  # untrained, it is ln 84 = 4.4


@pytest.mark.ci_only
def test_encodings_excerpts_and_copies_are_grouped(run, installed, store, collection, queries, tmp_path):
    (tmp_path / "more").mkdir()
    write_audio(tmp_path / "more/take-1.mp3", load_audio(collection / "audio/take-1.ogg")[777:] / 3, RATE)
    shutil.copy(queries / "1-noisy.wav", tmp_path / "more/take-3.wav")
    shutil.copy(collection / "audio/take-5.ogg", tmp_path / "more/take-5.oga")
    run("hash-audio", tmp_path / "more", "--out", store)
    groups = {}
    for row in json.loads(installed.shell("midimatch duplicates . --format json", store)):
        groups.setdefault(row["group_id"], []).append(row["audio_path"][-10:-4])
    assert sorted(groups.values()) == [["take-1"] * 2, ["take-3"] * 2, ["take-5"] * 2]

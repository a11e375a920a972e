"""Weights that are made from start to end, and must then match."""

import csv
import hashlib
from pathlib import Path

import numpy as np
import pytest
from tables import DEMO_MATCHES

from midimatch_spark import Settings, load_hasher
from midimatch_spark.cli.demo import write_collection
from midimatch_spark.hashing.hasher import hash_recording
from midimatch_spark.media.analysis_files import read_analysis
from midimatch_spark.media.audio import load_audio
from midimatch_spark.media.midi import load_midi, write_notes
from midimatch_spark.media.weights import Weights, parse_weights
from midimatch_spark.rendering.composer import compose
from midimatch_spark.reranking.judge import verdict_if_promising

STORES = Path(__file__).parents[1] / "spark"


def accepted_pairs(file, midis, recordings):
    """Search and judge some files as `match` does. Gives the accepted pairs' names with their keys."""
    searcher = file.searcher()
    rule = file.acceptance(Settings().rerank)
    sounds = (read_analysis(path) if path.suffix == ".json" else load_audio(path) for path in recordings)
    hashed = searcher.with_profiles([hash_recording(file.hasher, sound) for sound in sounds])
    index = searcher.index(hashed)
    plan = searcher.plan(len(hashed), len(hashed))
    pairs = []
    for path in midis:
        midi = load_midi(path)
        query = file.hasher.hash_midi(midi)
        notes = file.judge.read_midi(midi, "", query.embedding)
        for rank, (n, place) in enumerate(index.nearest(query, searcher.chance(query), plan).places().items(), 1):
            if plan.is_worth_verifying(place.hash_distance, rank, place.audio_count):
                recording = file.judge.read_recording(hashed[n].features, hashed[n].embedding)
                bar = plan.tier.glance_bar * plan.needs_precheck(place.hash_distance, rank)
                verdict = verdict_if_promising(file.judge, notes, recording, place, bar)
                if rule.accepts_alone(verdict.confidence, verdict.p_value, len(hashed)):
                    pairs.append((path.name, recordings[n].name, verdict.semitones))
    return pairs


def demo_pairs(weights, folder):
    return accepted_pairs(load_hasher(weights), sorted(folder.glob("midi/*")), sorted(folder.glob("audio/*")))


@pytest.mark.ci_only
@pytest.mark.parametrize("store", ["store-1", "store-2"])
def test_an_earlier_releases_file_is_converted_with_no_data_and_matches(run, tmp_path, store):
    old = STORES / store / "_work/hasher.safetensors"
    run("train", "--start", old, "--out", tmp_path / "new", "--steps", 60)
    before = parse_weights(old.read_bytes(), "hasher")
    after = load_hasher(tmp_path / "new").weights
    assert after.about["converted_from"] == hashlib.sha256(old.read_bytes()).hexdigest()[:16]
    for name, array in before.arrays.items():
        if name.startswith(("network.audio.blocks", "network.midi.blocks")):
            np.testing.assert_array_equal(after.arrays[name], array)
    write_collection(tmp_path, with_analysis=True)
    assert demo_pairs(tmp_path / "new", tmp_path) == [*DEMO_MATCHES, ("song-7.mid", "analysis-7.json", 1)]


def test_a_conversion_refuses_a_damaged_file_and_never_replaces_its_start(run, tmp_path):
    about, arrays = parse_weights((STORES / "store-1/_work/hasher.safetensors").read_bytes(), "hasher")
    del arrays["network.midi.fold.weight"]
    Weights(about, arrays).save(tmp_path / "old")
    assert "old: its arrays do not fit" in run("train", "--start", tmp_path / "old", "--out", tmp_path / "a", status=2)
    assert "Name a new one" in run("train", "--start", tmp_path / "old", "--out", tmp_path / "old", status=2)


@pytest.mark.ci_only
def test_a_hasher_that_is_trained_from_scratch_matches_songs_that_it_never_met(run, collection, tmp_path):
    (tmp_path / "midi").mkdir()
    for seed in range(200, 226):
        name = hashlib.md5(bytes([seed])).hexdigest()[:12]  # like names would be one song
        (tmp_path / f"midi/{name}.mid").write_bytes(write_notes(compose(seed, bars=24)[0]))
    run("train", "--from-scratch", "--midi", tmp_path / "midi", "--steps", 80, "--out", tmp_path / "mine")
    assert demo_pairs(tmp_path / "mine", collection) == DEMO_MATCHES


@pytest.mark.ci_only
def test_the_shipped_hasher_finds_most_real_records_and_few_wrong_ones(shared):
    folder = shared / "data/records/test"
    with open(folder / "truth.csv") as file:
        rows = list(csv.DictReader(file))
    listed = {(Path(row["midi"]).name, Path(row["audio"]).name) for row in rows}
    own = [row for row in rows if row["kind"] in ("clip", "full")]
    midis = sorted({folder / row["midi"] for row in own})
    recordings = sorted({folder / row["audio"] for row in own})
    found = {pair[:2] for pair in accepted_pairs(load_hasher(), midis, recordings)}
    right = found & {(Path(row["midi"]).name, Path(row["audio"]).name) for row in own}
    assert len(right) >= 0.85 * len(own)
    assert len(found - listed) <= 0.03 * len(own)

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest

from midimatch_spark import InputError, load_hasher
from midimatch_spark.alignment.aligner import transposed
from midimatch_spark.dtw.hamming import rotate
from midimatch_spark.errors import UnusableFile
from midimatch_spark.features import cqt
from midimatch_spark.hashing.space import Hashed
from midimatch_spark.media.audio import load_audio
from midimatch_spark.media.midi import load_midi
from midimatch_spark.media.weights import Weights, network_arrays
from midimatch_spark.model.registry import HasherFile
from midimatch_spark.published.hasher import SPACE, Networks
from midimatch_spark.rendering.imitation import imitate_analysis
from midimatch_spark.settings import RerankSettings


@pytest.fixture(scope="module")
def hasher():
    return load_hasher().hasher


@pytest.fixture(scope="module")
def analysis(collection):
    return imitate_analysis(cqt.cqt(load_audio(collection / "audio/take-1.ogg")), np.random.default_rng(0))


@pytest.fixture(scope="module")
def paper():
    """The published hasher, untrained."""
    weights = Weights({"purpose": "hasher", "kind": "paper", "threshold": 0.22}, network_arrays(Networks()))
    SPACE.save_in(weights)
    return HasherFile(weights.to_bytes(), "paper")


def differing_share(first, second):
    return np.bitwise_count(first ^ second).mean() / 48


@pytest.mark.parametrize("semitones", [-12, -7, -1, 1, 2, 5, 6, 11])
def test_moving_the_notes_rotates_the_shipped_hashes_exactly(hasher, collection, semitones):
    midi = load_midi(collection / "midi/song-2.mid")
    original, moved = hasher.hash_midi(midi), hasher.hash_midi(replace(midi, notes=transposed(midi.notes, semitones)))
    assert len(set(original.hashes.tolist())) > 100
    assert moved.hashes.tolist() == rotate(original.hashes, 4 * semitones, 48).tolist()
    assert moved.coarse.tolist() == rotate(original.coarse, 4 * semitones, 48).tolist()


def test_moving_an_analysis_rotates_its_hashes(hasher, analysis):
    moved = hasher.hash_analysis(analysis._replace(pitches=np.roll(analysis.pitches, 5, axis=1)))
    assert differing_share(moved.hashes, rotate(hasher.hash_analysis(analysis).hashes, 20, 48)) < 0.002


def test_moving_a_recording_rotates_most_of_its_bits(hasher, collection):
    samples = load_audio(collection / "audio/take-1.ogg")
    original, moved = (hasher.hash_cqt(cqt.cqt(samples, lowest=cqt.LOWEST - up)).hashes for up in (0, 5))
    assert differing_share(moved, rotate(original, 20, 48)) < 0.4 * differing_share(moved, original)


def test_the_drums_are_heard(hasher, collection):
    midi = load_midi(collection / "midi/song-2.mid")
    with_drums, without = (hasher.note_embedding(notes) for notes in (midi.notes, midi.pitched))
    assert (with_drums * without).sum(axis=1).mean() < 0.98


def test_a_hasher_with_no_tower_for_analyses_says_so(paper, analysis):
    with pytest.raises(UnusableFile, match="no tower"):
        paper.hasher.hash_analysis(analysis)


def test_a_hasher_that_finds_no_song_in_an_album_counts_it_as_one_recording(paper):
    assert paper.acceptance(RerankSettings()).size_of([30, 3600]) == 2


def test_the_published_search_finds_a_copied_passage_and_has_no_cascade(paper):
    midi, other = np.random.default_rng(0).integers(0, 1 << 16, (2, 200), dtype=np.uint64)
    searcher = paper.searcher()
    index = searcher.index([Hashed(0, other[:40]), Hashed(0, midi[100:140])])
    places = index.nearest(Hashed(0, midi), np.zeros(0), searcher.plan(10**6, 10**6)).places()
    assert list(places) == [1, 0]
    assert (places[1].hash_distance, places[1].semitones) == (0, 0)


def test_the_shipped_weights_are_small():
    assert len(load_hasher().data) < 5 << 20


def test_a_file_that_is_not_a_hasher_is_refused(tmp_path):
    header = json.dumps({"__metadata__": {"midimatch": json.dumps({"format": 99})}}).encode()
    cases = {
        "not a weights file": pickle.dumps({"purpose": "hasher"}),
        "newer midimatch": len(header).to_bytes(8, "little") + header,
        "weights for notes": Weights({"purpose": "notes"}, {}).to_bytes(),
    }
    for message, data in cases.items():
        (tmp_path / "w").write_bytes(data)
        with pytest.raises(InputError, match=f"/w: .*{message}"):
            load_hasher(tmp_path / "w")

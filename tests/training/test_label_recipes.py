import tarfile

import numpy as np
import pytest
import torch

from midimatch_spark.alignment.aligner import Alignment
from midimatch_spark.alignment.hearing import heard_starts
from midimatch_spark.alignment.octaves import octaves_of
from midimatch_spark.alignment.patches import spectra_of
from midimatch_spark.alignment.structure import Segment
from midimatch_spark.media.midi import load_midi, make_notes, write_notes
from midimatch_spark.media.soundfonts import find_soundfont
from midimatch_spark.media.synthesis import synthesize
from midimatch_spark.media.weights import parse_weights
from midimatch_spark.rendering.composer import compose
from midimatch_spark.training import hearing, octaves
from midimatch_spark.training.charts import MORE_MIDI, Pair
from midimatch_spark.training.label_learning import Learner, calibrator
from midimatch_spark.training.note_truth import played_as


def test_the_octave_recipe_writes_weights_that_put_a_file_back_in_its_octave(collection, tmp_path):
    (tmp_path / MORE_MIDI).parent.mkdir(parents=True)
    with tarfile.open(tmp_path / MORE_MIDI, "w:xz") as archive:
        archive.add(f"{collection}/midi", "midi")
    fonts = [find_soundfont()] * 2
    octaves.main([str(tmp_path), "--out", f"{tmp_path}/new.safetensors", "--soundfonts", *fonts])
    network = dict(parse_weights((tmp_path / "new.safetensors").read_bytes(), "octaves").arrays)
    *_, render = octaves.renders([collection / "midi/song-1.mid"] * 2, fonts, np.random.default_rng(1))
    render.notes["pitch"] -= 12
    assert octaves_of(render.notes, render.peaks, network)[0] == 1


@pytest.mark.parametrize("layers", [0, 3])
def test_a_fitted_learner_runs_the_same_in_numpy(layers):
    torch.manual_seed(0)
    inputs = np.random.default_rng(0).normal(2, 3, (4, 20, 5)).astype(np.float32)
    learner = Learner(inputs, 8, layers, 2)
    network = learner.fitted(lambda one: (one(inputs) - torch.tensor(inputs[..., :2])).square().mean(), 30, 0.02, 0.1)
    np.testing.assert_allclose(network.logits(inputs), learner(inputs).detach(), atol=0.02)


def test_a_calibrator_gives_the_share_that_is_right():
    evidence = np.linspace(2, 8, 500)[:, None]
    right = 1 / (1 + np.exp(5 - evidence[:, 0]))
    np.testing.assert_allclose(calibrator(evidence, right, np.ones(500), 100).probabilities(evidence), right, atol=0.01)


def test_each_played_note_is_claimed_once_but_by_all_of_a_unison():
    played = make_notes(np.array([1.0, 1.2]), np.array([1.1, 1.3]), np.array([60, 60]))
    starts_s = np.array([1.11, 1.11, 1.31, 1.45, 1.0])
    labels = make_notes(starts_s, starts_s + 0.1, np.array([60, 60, 60, 60, 72]))
    assert played_as(labels, played, 0.3).tolist() == [0, 0, 1, -1, -1]


def test_the_hearing_recipe_learns_to_find_onsets_that_the_path_misses(tmp_path):
    torch.manual_seed(0)
    rng, recordings = np.random.default_rng(0), []
    for seed in range(4):
        notes, beat_s = compose(seed, bars=12)
        (tmp_path / f"{seed}.mid").write_bytes(write_notes(notes, beat_s=beat_s))
        notes["start_s"] = np.maximum(notes["start_s"] + rng.uniform(-0.12, 0.12, len(notes)), 0)
        path = Alignment(1.0, True, 0, [Segment(*[np.array([0, 48 * beat_s])] * 2)])
        recordings.append(
            hearing.Known("", "band", synthesize(notes), notes, [Pair(tmp_path / f"{seed}.mid", 0, path)])
        )
    unseen, *seen = recordings
    network = hearing.trained(seen, lambda known: hearing.start_examples(known, 999, rng), rng, hidden=16, steps=150)
    notes = load_midi(unseen.pairs[0].path).notes
    before = np.mean(played_as(notes, unseen.played, 0.05) >= 0)
    notes["start_s"] = heard_starts(spectra_of(unseen.recording), notes, {"starts": network}).start_s
    assert before < 0.55 < 0.75 < np.mean(played_as(notes, unseen.played, 0.05) >= 0)

import tarfile

import numpy as np
import pytest
import torch

from midimatch_spark.alignment.octaves import octaves_of
from midimatch_spark.media.soundfonts import find_soundfont
from midimatch_spark.media.weights import parse_weights
from midimatch_spark.training import octaves
from midimatch_spark.training.charts import MORE_MIDI
from midimatch_spark.training.label_learning import Learner, calibrator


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

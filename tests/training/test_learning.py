from pathlib import Path

import numpy as np
import pytest
import torch

from midimatch_spark import load_hasher
from midimatch_spark.features.cqt import FRAME_S
from midimatch_spark.hashing.grid import HASH_S
from midimatch_spark.media.audio import load_audio
from midimatch_spark.media.midi import load_midi
from midimatch_spark.media.synthesis import synthesize
from midimatch_spark.media.weights import parse_weights
from midimatch_spark.training.aligning import aligned_stretches
from midimatch_spark.training.augmentation import Augmenter
from midimatch_spark.training.contrastive import ContrastiveLoss, draw_batch, similarities_by_key
from midimatch_spark.training.conversion import carried_over
from midimatch_spark.training.examples import real_example
from midimatch_spark.training.rounds import Round, Run, train_round
from midimatch_spark.training.towers import Towers


def stretches_of(collection, song, take):
    pair = real_example(
        str(song), load_audio(collection / f"audio/{take}.ogg"), load_midi(collection / f"midi/song-{song}.mid")
    )
    return aligned_stretches(pair, load_hasher().hasher)


@pytest.fixture(scope="module")
def examples(collection):
    return [stretch for song in range(1, 6) for stretch in stretches_of(collection, song, f"take-{song}")]


def test_a_named_pair_is_aligned_in_its_key_and_wrong_ones_are_dropped(collection):
    [stretch] = stretches_of(collection, 2, "take-2")
    times_s, notes = stretch.scores[0].times_s, stretch.scores[0].notes
    truth_s = (4 + np.arange(len(times_s)) * FRAME_S) / 1.1
    assert len(times_s) * FRAME_S > 29
    assert np.abs(times_s - truth_s).mean() < 0.04
    assert set((notes["pitch"] - load_midi(collection / "midi/song-2.mid").notes["pitch"])[~notes["drum"]]) == {2}
    wrong = [stretches_of(collection, song, f"unrelated-{take}") for song in (1, 2, 3) for take in (1, 2)]
    assert sum(map(bool, wrong)) <= 3  # the composed songs have much in common


@pytest.mark.parametrize("phase", range(4))
def test_a_pair_at_the_very_tempo_is_aligned_to_within_a_fraction_of_a_hash(collection, phase):
    midi, start_s = load_midi(collection / "midi/song-2.mid"), (20 + phase / 4) * HASH_S
    pair = real_example("2", synthesize(midi.notes, start_s=start_s, end_s=30), midi)
    times_s = aligned_stretches(pair, load_hasher().hasher)[0].scores[0].times_s
    assert np.abs(times_s - start_s - np.arange(len(times_s)) * FRAME_S).mean() < HASH_S / 4


def test_similarities_in_all_keys_are_those_of_rotating_the_scores():
    sound, scores = torch.randn(8, 2, 12, 4, generator=torch.Generator().manual_seed(0)).split([3, 5])
    plain = [sound.flatten(1) @ scores.roll(up, dims=2).flatten(1).T for up in range(12)]
    torch.testing.assert_close(similarities_by_key(sound, scores), torch.stack(plain), atol=1e-3, rtol=0)


def loss_of(network, examples):
    augmenter = Augmenter(examples, np.random.default_rng(5))
    with torch.no_grad():
        return ContrastiveLoss(network)(draw_batch(augmenter, 8)).item()


def test_a_round_lowers_the_loss_on_songs_that_it_never_heard(examples, tmp_path):
    torch.manual_seed(0)
    network = Towers()
    before = loss_of(network, examples[3:])
    run = Run(steps=24, learning_rate=4e-3, checkpoint=tmp_path / "checkpoint.pt", batch_size=4)
    train_round(network, examples[:3], examples[:3], run, Round(1, 1), 1)
    assert loss_of(network, examples[3:]) < 0.85 * before


def test_inherited_towers_start_far_ahead_of_new_ones(examples):
    torch.manual_seed(0)
    before = loss_of(Towers(), examples)
    old = parse_weights((Path(__file__).parents[1] / "spark/store-1/_work/hasher.safetensors").read_bytes(), "hasher")
    assert loss_of(Towers.of(carried_over(old, load_hasher().weights)), examples) < 0.7 * before

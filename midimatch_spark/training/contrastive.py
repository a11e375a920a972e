"""Batches and the loss for the default hasher: each stretch of sound must pick out its notes, in the right key."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from midimatch_spark.features import cqt
from midimatch_spark.features.roll import piano_roll
from midimatch_spark.hashing import towers
from midimatch_spark.hashing.towers import Towers
from midimatch_spark.training.augmentation import Augmenter

FRAMES = 64  # hashes in one excerpt: 12 s


class Batch(NamedTuple):
    """`positions` holds the hash of the roll that goes with each hash of the sound."""

    levels: Tensor
    rolls: Tensor
    positions: Tensor


def draw_batch(augmenter: Augmenter, size: int) -> Batch:
    rng, length = augmenter.rng, FRAMES * towers.CQT_FRAMES
    tempo = 2 ** rng.uniform(-1, 1) if rng.random() < 0.12 else np.exp(rng.normal(0, 0.1))
    hashes = int(FRAMES * tempo) + 8
    levels, rolls, positions = [], [], []
    for index in rng.integers(len(augmenter.examples), size=size):
        magnitudes, notes, times_s, _ = augmenter.pair(augmenter.examples[index], length, margin_s=2)
        missing = length - len(times_s)
        magnitudes, times_s = np.pad(magnitudes, ((0, missing), (0, 0))), np.pad(times_s, (0, missing), mode="edge")
        hash_s = max(np.ptp(times_s), 1) / (FRAMES * tempo)
        origin_s = times_s.min() - rng.uniform(0, 8) * hash_s
        for name in ("start_s", "end_s", "release_s"):
            notes[name] = (notes[name] - origin_s) * towers.HASH_S / hash_s
        levels.append(cqt.log_levels(magnitudes))
        rolls.append(piano_roll(notes, towers.ROLL_FRAME_S, hashes * towers.ROLL_FRAMES))
        positions.append(np.clip((times_s[2 :: towers.CQT_FRAMES] - origin_s) // hash_s, 0, hashes - 1).astype(int))
    return Batch(*(torch.from_numpy(np.stack(arrays)) for arrays in (levels, rolls, positions)))


class ContrastiveLoss(nn.Module):
    """A softmax over the batch and all 12 keys, for single frames and for runs of them, as DTW adds them up."""

    def __init__(self, model: Towers) -> None:
        super().__init__()
        self.model = model
        self.log_scales = nn.Parameter(torch.tensor([2.4, 3.0, 2.4, 3.0, 3.3, 2.4, 3.0]))

    def forward(self, batch: Batch, progress: float) -> Tensor:
        """`progress` runs from 0 to 1. The outputs harden into bits along the way."""
        with towers.low_precision():
            sound, score = self.model.audio(batch.levels), self.model.midi(batch.rolls)
        rows, step = torch.arange(len(batch.levels))[:, None], towers.COARSE_FRAMES
        # Training a shorter or longer prefix now and then lets one network show what each width is worth.
        width = (towers.BITS, 2, towers.BITS, 3, towers.BITS, 5)[int(torch.randint(6, ()))] if self.training else 4
        fine = [_bits(side[..., :width], progress) for side in (sound.fine, score.fine[rows, batch.positions])]
        real = [sound.embedding, score.embedding[rows, batch.positions]]
        middles = batch.positions[:, step // 2 :: step] // step
        coarse = [_bits(side, progress) for side in (sound.coarse, score.coarse[rows, middles])]
        terms = (
            ([side[:, ::4] for side in fine], 1, 0.7),
            (fine, 4, 1.0),
            ([side[:, 1::4] for side in real], 1, 0.7),
            (real, 4, 1.0),
            (real, 16, 0.5),
            (coarse, 1, 0.4),
            (coarse, 4, 0.4),
        )
        losses = [
            weight * _pick_out(sides[0], sides[1], run, scale)
            for (sides, run, weight), scale in zip(terms, self.log_scales.exp().clamp(max=60), strict=True)
        ]
        return torch.stack(losses).sum() / sum(weight for *_, weight in terms)


def _bits(values: Tensor, progress: float) -> Tensor:
    """Frames of unit length, which move from tanh to its sign while keeping the gradient of tanh."""
    soft = values.tanh()
    hardness = min(max(2 * progress - 0.3, 0), 1)
    return (soft + hardness * (values.sign() - soft).detach()) / (12 * values.shape[-1]) ** 0.5


def _pick_out(sound: Tensor, score: Tensor, run: int, scale: Tensor) -> Tensor:
    sound, score = (side.reshape(-1, run, *side.shape[2:]) for side in (sound, score))
    keys = torch.stack([score.roll(shift, dims=2) for shift in range(12)])
    with towers.low_precision():
        logits = (sound.flatten(1) * (scale / run)) @ keys.flatten(2).flatten(0, 1).T
    odds = logits.float().exp().view(len(sound), 12, -1).sum(1)  # frames have unit length, so exp cannot overflow
    return (odds.sum(0).log() + odds.sum(1).log() - 2 * logits.diagonal().float()).mean() / 2


def frame_distances(model: Towers, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
    """Hamming distances between hashes that belong together, and between hashes of different excerpts."""
    with torch.no_grad():
        sound = model.audio(batch.levels).fine[..., : towers.BITS] > 0
        score = model.midi(batch.rolls).fine[torch.arange(len(sound))[:, None], batch.positions, :, : towers.BITS] > 0
    matching, other = ((sound != side).sum((2, 3)).flatten().cpu().numpy() for side in (score, score.roll(1, 0)))
    return matching, other

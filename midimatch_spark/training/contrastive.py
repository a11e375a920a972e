"""Batches and the loss for the towers: each stretch of sound must pick out its notes, in the right key."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from midimatch_spark.features import cqt
from midimatch_spark.features.score import score_frames
from midimatch_spark.features.segments import segment_frames
from midimatch_spark.hashing import grid
from midimatch_spark.hashing.grid import PHASES
from midimatch_spark.rendering.imitation import imitate_analysis
from midimatch_spark.training.augmentation import Augmenter, Pair
from midimatch_spark.training.layers import low_precision
from midimatch_spark.training.towers import Outputs, Towers

FRAMES = 64  # hashes in one excerpt: 12 s
_SPARE = 8  # more hashes of the score, so that its coarse hashes start anywhere against the sound's
_REAL_SOUND = 0.5  # of a batch. Real pairs are few, and more would be learnt by heart.
_REAL_ANALYSES = 0.75
_SLIDES = (0, 3, 6, -5)  # phases by which the other excerpts' notes are moved, so that some fall on the sound's beat


class Batch(NamedTuple):
    """`scores` go with `levels` and then with `analyses`. `positions` has a score's phase for each hash of sound."""

    levels: Tensor
    analyses: Tensor
    scores: Tensor
    positions: Tensor


def draw_batch(augmenter: Augmenter, size: int, real_share: float = _REAL_SOUND) -> Batch:
    """Draw `size` excerpts, of which about a quarter are analyses."""
    rng = augmenter.rng
    length = FRAMES * grid.CQT_FRAMES
    tempo = 2 ** rng.uniform(-1, 1) if rng.random() < 0.1 else np.exp(rng.normal(0, 0.06))
    hashes = int(FRAMES * tempo) + _SPARE
    has_sound = augmenter.records or augmenter.renders
    sounds = [
        augmenter.pair(augmenter.draw_sound(real_share), length, margin_s=4) for _ in range(size * 3 // 4) if has_sound
    ]
    analyses = [_draw_analysis(augmenter, length, real_share) for _ in range(size - len(sounds))]
    scores = []
    positions = []
    for _, notes, times_s, _ in sounds + analyses:
        hash_s = max(np.ptp(times_s), 1) / (len(times_s) / grid.CQT_FRAMES * tempo)
        origin_s = times_s.min() - rng.uniform(0, _SPARE) * hash_s
        for name in ("start_s", "end_s", "release_s"):
            notes[name] = (notes[name] - origin_s) * grid.HASH_S / hash_s
        scores.append(score_frames(notes, grid.ROLL_FRAME_S, hashes * grid.ROLL_FRAMES))
        middles_s = np.pad(times_s, (0, length - len(times_s)), mode="edge")[2 :: grid.CQT_FRAMES]
        positions.append(np.clip((middles_s - origin_s) / hash_s * PHASES, 0, hashes * PHASES - 1).astype(int))
    levels = [filled(cqt.log_levels(pair.sound), length) for pair in sounds] or np.zeros((0, length, cqt.BINS), "f4")
    frames = [filled(pair.sound, length) for pair in analyses]
    return Batch(*(torch.from_numpy(np.array(arrays)) for arrays in (levels, frames, scores, positions)))


def filled(frames: np.ndarray, length: int) -> np.ndarray:
    """Add silence, up to `length` frames."""
    return np.pad(frames, ((0, length - len(frames)), (0, 0)))


def _draw_analysis(augmenter: Augmenter, length: int, real_share: float) -> Pair:
    rng = augmenter.rng
    has_sound = augmenter.records or augmenter.renders
    if augmenter.analyses and (not has_sound or rng.random() < max(_REAL_ANALYSES, real_share)):
        return augmenter.pair(augmenter.analyses.draw(rng), length, margin_s=4)
    pair = augmenter.pair(augmenter.draw_sound(real_share), length, margin_s=4)
    return pair._replace(sound=segment_frames(imitate_analysis(pair.sound, rng)))


def _outputs(model: Towers, batch: Batch) -> tuple[Outputs, Outputs]:
    """Of the sounds and analyses together, and of their scores."""
    with low_precision():
        inputs = (model.audio, batch.levels), (model.analysis, batch.analyses)
        sides = [tower(one, detailed=True) for tower, one in inputs if len(one)]
        return Outputs(*map(torch.cat, zip(*sides, strict=True))), model.midi(batch.scores, detailed=True)


class Term(NamedTuple):
    """One part of a loss. `scores` has the notes that go with `sound`, and then any slid copies of them."""

    sound: Tensor
    scores: list[Tensor]
    run: int  # frames that are compared at once
    weight: float
    wrong: Tensor | None = None  # more notes, which go with no sound


class ContrastiveLoss(nn.Module):
    """A softmax over the batch and all 12 keys, for single frames and for runs of them, as DTW adds them up.

    The detail is never judged alone, only beside the embedding, so it learns the timing that the embedding leaves out.
    """

    def __init__(self, model: Towers) -> None:
        super().__init__()
        self.model = model
        self.log_scales = nn.Parameter(torch.tensor([2.8, 3.2, 3.2, 3.4, 3.6, 2.7, 3.3, 3.5, 3.8]))

    def forward(self, batch: Batch) -> Tensor:
        return pick_out(self.terms(batch), self.log_scales)

    def terms(self, batch: Batch) -> list[Term]:
        sound, score = _outputs(self.model, batch)
        assert sound.detail is not None and score.detail is not None
        frames = batch.positions // PHASES
        step = grid.COARSE_FRAMES
        fine = bits_with_gradient(sound.fine), bits_with_gradient(_at(score.fine, frames))
        coarse = (
            bits_with_gradient(sound.coarse),
            bits_with_gradient(_at(score.coarse, frames[:, step // 2 :: step] // step)),
        )
        embedding = _at(score.embedding, frames)
        slid = [(batch.positions + slide).clamp(0, score.detail.shape[1] - 1) for slide in _SLIDES]
        of_sound = torch.cat([sound.embedding, sound.detail], dim=-1) / 2**0.5
        of_notes = [torch.cat([_at(score.embedding, at // PHASES), _at(score.detail, at)], -1) / 2**0.5 for at in slid]
        return [
            Term(fine[0][:, ::4], [fine[1][:, ::4]], 1, 0.3),
            Term(fine[0], [fine[1]], 4, 0.6),
            Term(sound.embedding[:, 1::4], [embedding[:, 1::4]], 1, 0.4),
            Term(sound.embedding, [embedding], 4, 0.7),
            Term(sound.embedding, [embedding], 16, 0.4),
            Term(coarse[0], [coarse[1]], 1, 0.35),
            Term(coarse[0], [coarse[1]], 4, 0.35),
            Term(of_sound[:, ::2], [of_notes[0][:, ::2]], 1, 0.9),
            Term(of_sound, of_notes, 4, 1.8),
        ]


def _at(outputs: Tensor, rows: Tensor) -> Tensor:
    """For each excerpt, those rows of its outputs."""
    first = torch.arange(len(outputs), device=rows.device)[:, None] * outputs.shape[1]
    return outputs.flatten(0, 1).index_select(0, (first + rows).flatten()).unflatten(0, rows.shape)


def bits_with_gradient(values: Tensor) -> Tensor:
    """Take signs, as frames of unit length, with the gradient of tanh."""
    soft = values.tanh()
    return (soft + (values.sign() - soft).detach()) / (12 * values.shape[-1]) ** 0.5


def pick_out(terms: list[Term], log_scales: Tensor) -> Tensor:
    """Give the weighted mean of some terms' losses. Each term has a learnt scale for its similarities."""
    scales = log_scales.exp().clamp(max=70)
    losses = [term.weight * _pick_out(term, scale) for term, scale in zip(terms, scales, strict=True)]
    return torch.stack(losses).sum() / sum(term.weight for term in terms)


def _pick_out(term: Term, scale: Tensor) -> Tensor:
    """The loss of choosing a run's notes for its sound, and its sound for its notes."""
    sound, scores = (side.reshape(-1, term.run, *side.shape[2:]) for side in (term.sound, torch.cat(term.scores)))
    runs = len(sound)
    sound = sound * (scale / term.run)
    right = (sound * scores[:runs]).sum((1, 2, 3))
    # Frames have unit length, so exp cannot overflow.
    odds = similarities_by_key(sound, scores).exp().sum(0).view(runs, len(term.scores), runs)
    own_slid = torch.eye(runs, dtype=torch.bool)[:, None] & (torch.arange(len(term.scores)) > 0)[:, None]
    odds = odds.masked_fill(own_slid.to(odds.device), 0)
    of_any_notes = odds.sum((1, 2))
    if term.wrong is not None:
        of_any_notes = of_any_notes + similarities_by_key(sound, term.wrong.reshape(-1, *sound.shape[1:])).exp().sum(
            (0, 2)
        )
    return (of_any_notes.log() + odds[:, 0].sum(0).log() - 2 * right).mean() / 2


def similarities_by_key(sound: Tensor, scores: Tensor) -> Tensor:
    """Compare runs of frames by 12 by channels. Gives 12 rotations of the scores, by sounds, by scores.

    A rotation only turns each Fourier component of the pitch circle, which makes this a fifth of the work.
    """
    angles = torch.outer(torch.arange(7.0), torch.arange(12.0)).to(sound.device) * (torch.pi / 6)
    waves = torch.stack([angles.cos(), angles.sin()], dim=1)  # components by 2 by pitch classes
    of_sound, of_notes = (
        (waves.flatten(0, 1) @ side.permute(2, 0, 1, 3).flatten(1)).view(7, 2, len(side), -1)
        for side in (sound, scores)
    )
    cosine, sine = of_sound.unbind(1)
    turned = torch.cat([torch.cat([cosine, sine], dim=2), torch.cat([sine, -cosine], dim=2)], dim=1)
    products = turned @ torch.cat(of_notes.unbind(1), dim=2).transpose(1, 2)
    counted = torch.tensor([1, 2, 2, 2, 2, 2, 1], device=sound.device)[:, None, None] / 12
    return ((waves * counted).flatten(0, 1).T @ products.view(14, -1)).view(12, len(sound), len(scores))


def frame_distances(model: Towers, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
    """Hamming distances between hashes that belong together, and between hashes of different excerpts."""
    with torch.no_grad():
        sound, score = (side.fine > 0 for side in _outputs(model, batch))
    score = _at(score, batch.positions // PHASES)
    matching, other = ((sound != side).sum((2, 3)).flatten().cpu().numpy() for side in (score, score.roll(1, 0)))
    return matching, other

"""Train the default hasher's towers in rounds. Each round aligns the real pairs again, with the better model."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from midimatch_spark.errors import InputError
from midimatch_spark.hashing.tower_hasher import TowerHasher
from midimatch_spark.training.aligning import aligned_stretches
from midimatch_spark.training.augmentation import Augmenter
from midimatch_spark.training.contrastive import Batch, ContrastiveLoss, draw_batch
from midimatch_spark.training.examples import Example
from midimatch_spark.training.loop import best_device, counting, fit, muon_and_adam, tell
from midimatch_spark.training.towers import Towers


class Round(NamedTuple):
    """Shares of a run's steps and of its learning rate."""

    steps: float
    rate: float


# New towers cannot align real pairs until they have met some renders.
WARM_UP = Round(0.07, 1.0)
ROUNDS = (Round(0.33, 1.0), Round(0.6, 0.6))
# Most of a round's gain on the held-out songs comes as its rate falls, so it must not stop early before then.
_CHECKS = 20
_PATIENCE = 15


class Run(NamedTuple):
    """What all rounds share. Checkpoints go beside `checkpoint`, with its name and a number."""

    steps: int
    learning_rate: float
    checkpoint: Path
    seed: int = 0
    batch_size: int = 14


def train_towers(
    network: Towers, training: Sequence[Example], held_out: Sequence[Example], run: Run, *, warm_up: bool
) -> None:
    """Change `network` in place. Real pairs among the examples are not aligned yet."""
    if warm_up:
        renders = [[one for one in side if not (one.is_real and one.scores)] for side in (training, held_out)]
        if all(any(example.scores for example in side) for side in renders):
            tell("Warming up on renders")
            train_round(network, renders[0], renders[1], run, WARM_UP, 0)
    for number, shares in enumerate(ROUNDS, 1):
        tell(f"Round {number} of {len(ROUNDS)}")
        aligned = [with_real_aligned(side, network.hasher()) for side in (training, held_out)]
        train_round(network, aligned[0], aligned[1], run, shares, number)


def with_real_aligned(examples: Sequence[Example], hasher: TowerHasher) -> list[Example]:
    """Replace each real pair by its stretches that fit. All else stays."""
    pairs = [example for example in examples if example.is_real and example.scores]
    stretches = [aligned_stretches(pair, hasher) for pair in counting(pairs, "Aligning real pairs")]
    if pairs:
        tell(f"{sum(map(bool, stretches)):,} of {len(pairs):,} real pairs have stretches that fit")
    others = [example for example in examples if not (example.is_real and example.scores)]
    return others + [stretch for found in stretches for stretch in found]


def train_round(
    network: Towers, training: Sequence[Example], held_out: Sequence[Example], run: Run, shares: Round, number: int
) -> None:
    """Train all towers on aligned examples. The held-out loss is of real pairs, if there are any."""
    if not all(any(example.scores for example in side) for side in (training, held_out)):
        raise InputError(
            "too few pairs could be aligned to learn from some and hold out others. Add pairs, or renders with --midi."
        )
    augmenter, checker = (Augmenter(side, np.random.default_rng(run.seed)) for side in (training, held_out))

    def draw(rng: np.random.Generator) -> Batch:
        augmenter.rng = rng
        return draw_batch(augmenter, run.batch_size)

    fixed = [draw_batch(checker, run.batch_size, real_share=1) for _ in range(min(2 + len(held_out) // 8, 20))]
    fit_round(ContrastiveLoss(network), draw, fixed, run, shares, number)


def fit_round(
    loss: torch.nn.Module, draw: Callable[..., Any], fixed: Sequence[Any], run: Run, shares: Round, number: int
) -> None:
    """Lower a loss on the batches that `draw` makes from a generator, and check it on the `fixed` ones.

    A batch is a named tuple of tensors.
    """
    device = best_device()
    steps = max(round(run.steps * shares.steps), 1)
    loss.to(device)

    def loss_of(batch: Any) -> torch.Tensor:
        return loss(batch._make(tensor.to(device) for tensor in batch))

    fit(
        loss,
        muon_and_adam(loss, run.learning_rate * shares.rate),
        lambda rng, progress: loss_of(draw(rng)),
        lambda: float(np.mean([loss_of(batch).item() for batch in fixed])),
        steps=steps,
        seed=run.seed * (len(ROUNDS) + 1) + number,
        checkpoint=run.checkpoint.with_stem(f"{run.checkpoint.stem}-round-{number}"),
        patience=_PATIENCE,
        check_every=max(steps // _CHECKS, 100),
    )
    loss.cpu()

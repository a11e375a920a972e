"""The one training loop: progress, checkpoints to resume from, and early stopping."""

import math
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

Loss = Callable[[np.random.Generator, float], Tensor]  # draws a batch; the float is progress from 0 to 1
Item = TypeVar("Item")
_MOMENTUM = 0.95
_WEIGHT_DECAY = 0.03
_QUIET_S = 20  # between lines of progress


def tell(text: str) -> None:
    """Print a line of progress."""
    print(text, file=sys.stderr, flush=True)


def counting(items: Sequence[Item], doing: str) -> Iterator[Item]:
    """Go through the items, with a line of progress every so often."""
    started = told = time.monotonic()
    for done, item in enumerate(items):
        if time.monotonic() - told > _QUIET_S:
            told = time.monotonic()
            tell(f"{doing}: {done:,} of {len(items):,}, {(told - started) * (len(items) / done - 1):.0f} s left")
        yield item


def best_device() -> torch.device:
    """Choose a GPU if there is one."""
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")


class _Muon(torch.optim.Optimizer):
    """Momentum, with each step's singular values brought near 1.

    torch's own works in bfloat16, which on a CPU without that type takes half as long as the training step itself.
    """

    def __init__(self, matrices: Sequence[Tensor], learning_rate: float) -> None:
        super().__init__(matrices, {"lr": learning_rate})

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        rate = self.param_groups[0]["lr"]
        for matrix in self.param_groups[0]["params"]:
            if matrix.grad is None:
                continue
            momentum = self.state[matrix].setdefault("momentum", torch.zeros_like(matrix))
            direction = matrix.grad.lerp(momentum.lerp_(matrix.grad, 1 - _MOMENTUM), _MOMENTUM)
            size = 0.2 * max(matrix.shape) ** 0.5  # that of a step of Adam
            matrix.mul_(1 - rate * _WEIGHT_DECAY).sub_(_evened(direction), alpha=rate * size)


def _evened(matrix: Tensor) -> Tensor:
    """Five steps of a Newton-Schulz iteration, with the coefficients that Muon's authors give."""
    if len(matrix) > matrix.shape[1]:
        return _evened(matrix.T).T
    matrix = matrix / (matrix.norm() + 1e-7)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = 3.4445 * matrix + (2.0315 * gram @ gram - 4.775 * gram) @ matrix
    return matrix


def muon_and_adam(model: nn.Module, learning_rate: float) -> list[torch.optim.Optimizer]:
    """Make the optimisers: Muon for the matrices, which needs far fewer steps than Adam, and Adam for the rest."""
    matrices = [weight for weight in model.parameters() if weight.ndim == 2 and min(weight.shape) >= 16]
    others = [weight for weight in model.parameters() if all(weight is not matrix for matrix in matrices)]
    return [
        _Muon(matrices, learning_rate),
        torch.optim.AdamW(others, learning_rate, weight_decay=0),
    ]


def fit(
    model: nn.Module,
    optimizers: Sequence[torch.optim.Optimizer],
    loss: Loss,
    validate: Callable[[], float],
    *,
    steps: int,
    seed: int = 0,
    checkpoint: Path | None = None,
    patience: int = 8,
    check_every: int = 250,
    anneal: bool = True,
    gain: float = 0.0,
) -> float:
    """Train `model`, leave it with the weights of its lowest validation loss, and return that loss.

    It stops once `patience` checks in a row have not lowered that loss by the share `gain`. Each step's randomness
    comes from `seed` and the step's number, so a resumed run gives the weights of an unbroken one.
    """
    rates = [optimizer.param_groups[0]["lr"] for optimizer in optimizers]
    state: dict[str, Any] = {"step": 0, "lowest": math.inf, "waited": 0, "best": _copy(model)}
    if checkpoint and checkpoint.exists():
        state = torch.load(checkpoint, weights_only=True)
        model.load_state_dict(state["model"])
        for optimizer, saved in zip(optimizers, state["optimizers"], strict=True):
            optimizer.load_state_dict(saved)
        print(f"Resuming from step {state['step']:,}.", file=sys.stderr)
    check_every = max(min(check_every, steps // 4), 1)
    started = time.monotonic()
    recent = []
    while state["step"] < steps and state["waited"] < patience:
        step = state["step"] = state["step"] + 1
        torch.manual_seed(seed * 1_000_003 + step)
        share = min(step / min(100, steps / 10), 1, 0.02 + 2 * (1 - step / steps)) if anneal else 1
        model.train()
        model.zero_grad()
        value = loss(np.random.default_rng([seed, step]), step / steps)
        value.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 5)
        for optimizer, rate in zip(optimizers, rates, strict=True):
            optimizer.param_groups[0]["lr"] = rate * share
            optimizer.step()
        recent.append(value.item())
        if step % check_every and step < steps:
            continue
        model.eval()
        with torch.no_grad():
            held_out = validate()
        state["waited"] = 0 if held_out < state["lowest"] * (1 - gain) else state["waited"] + 1
        if held_out < state["lowest"]:
            state.update(lowest=held_out, best=_copy(model))
        elapsed_s = time.monotonic() - started
        report = f"step {step:,}/{steps:,}  loss {np.mean(recent):.4g}  held out {held_out:.4g}  {elapsed_s:.0f} s"
        print(report, file=sys.stderr, flush=True)
        recent.clear()
        if checkpoint:
            state.update(model=model.state_dict(), optimizers=[optimizer.state_dict() for optimizer in optimizers])
            torch.save(state, checkpoint.with_suffix(".part"))
            os.replace(checkpoint.with_suffix(".part"), checkpoint)
    if state["step"] < steps:
        print(f"Stopped early: no gain on the held-out data in {patience} checks.", file=sys.stderr)
    model.load_state_dict(state["best"])
    model.eval()
    return float(state["lowest"])


def _copy(model: nn.Module) -> dict[str, Tensor]:
    return {name: value.detach().clone() for name, value in model.state_dict().items()}

"""The one training loop: progress, checkpoints to resume from, and early stopping."""

import math
import os
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

Loss = Callable[[np.random.Generator, float], Tensor]  # draws a batch; the float is progress from 0 to 1


def best_device() -> torch.device:
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")


def muon_and_adam(model: nn.Module, learning_rate: float) -> list[torch.optim.Optimizer]:
    """Muon for the matrices, which needs far fewer steps than Adam, and Adam for the rest."""
    matrices = [weight for weight in model.parameters() if weight.ndim == 2 and min(weight.shape) >= 16]
    others = [weight for weight in model.parameters() if all(weight is not matrix for matrix in matrices)]
    return [
        torch.optim.Muon(matrices, learning_rate, weight_decay=0.03, adjust_lr_fn="match_rms_adamw"),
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
    check_every, started, recent = max(min(check_every, steps // 4), 1), time.monotonic(), []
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

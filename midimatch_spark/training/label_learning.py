"""Train one member of a `features.network.Network` with torch, and join members."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression
from torch import nn

from midimatch_spark.features.network import Network


class Learner(nn.Module):
    """The torch twin of one member. `sample` has rows of inputs, by which all are standardised."""

    def __init__(self, sample: np.ndarray, hidden: int, layers: int, outputs: int, dropout: float = 0.0) -> None:
        super().__init__()
        sample = sample.reshape(-1, sample.shape[-1]).astype(np.float32)
        self.mean, self.scale = (torch.tensor(one).half().float() for one in (sample.mean(0), sample.std(0) + 0.02))
        self.direct = nn.Linear(sample.shape[1], outputs, bias=False)
        self.first, self.last = nn.Linear(sample.shape[1], hidden), nn.Linear(hidden, outputs)
        self.convolutions: Any = nn.ModuleList(nn.Linear(3 * hidden, hidden) for _ in range(layers))
        self.dropout = dropout
        nn.init.zeros_(self.direct.weight)

    def forward(self, inputs: np.ndarray) -> torch.Tensor:
        """From (examples, steps, values)."""
        standard = (torch.as_tensor(inputs, dtype=torch.float32) - self.mean) / self.scale
        hidden = self._thinned(self.first(standard).relu())
        for layer, convolution in enumerate(self.convolutions):  # as products, which is faster at this size
            padded, steps = nn.functional.pad(hidden, (0, 0, 2**layer, 2**layer)), hidden.shape[1]
            hidden = hidden + convolution(torch.cat([padded[:, :steps], hidden, padded[:, -steps:]], 2)).relu()
        return self.direct(standard) + self.last(self._thinned(hidden))

    def _thinned(self, hidden: torch.Tensor) -> torch.Tensor:
        """Dropout of a unit for a whole example, since neighbouring steps would make up for each other."""
        return hidden * nn.functional.dropout(torch.ones_like(hidden[:, :1]), self.dropout) if self.dropout else hidden

    def fitted(self, loss: Callable[["Learner"], torch.Tensor], steps: int, rate: float, decay: float) -> Network:
        """`loss` draws a batch, and gives this learner's loss on it."""
        optimiser = torch.optim.AdamW(self.parameters(), rate, weight_decay=decay, fused=True)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, rate, total_steps=steps, pct_start=0.1)
        for _ in range(steps):
            optimiser.zero_grad()
            loss(self).backward()
            nn.utils.clip_grad_norm_(self.parameters(), 2.0)
            optimiser.step()
            schedule.step()
        hidden = self.first.out_features
        convolutions = [one.weight.T.reshape(3, hidden, hidden) for one in self.convolutions]
        arrays = (
            *(self.mean, self.scale, self.direct.weight.T, self.first.weight.T, self.first.bias),
            torch.stack(convolutions) if convolutions else torch.zeros(0, 3, hidden, hidden),
            torch.stack([one.bias for one in self.convolutions]) if convolutions else torch.zeros(0, hidden),
            *(self.last.weight.T, self.last.bias),
        )
        return Network(*(array.detach().half().float().numpy()[None] for array in arrays))


def regression(coefficients: np.ndarray, intercept: float | np.ndarray = 0.0) -> Network:
    """A network that is only a linear map of inputs by outputs."""
    count, outputs = coefficients.shape
    shapes = ((count, 0), (0,), (0, 3, 0, 0), (0, 0), (0, outputs))
    arrays = (np.zeros(count), np.ones(count), coefficients, *map(np.zeros, shapes), np.full(outputs, intercept))
    return Network(*(array[None].astype(np.float32) for array in arrays))


def calibrator(evidence: np.ndarray, right: np.ndarray, weights: np.ndarray, c: float) -> Network:
    """A logistic regression for the share of each label that is `right`. A lower `c` keeps its weights smaller."""
    weights = weights / weights.mean()
    mean, scale = evidence.mean(axis=0), evidence.std(axis=0) + 1e-3
    model = LogisticRegression(C=c, max_iter=500).fit(
        np.tile((evidence - mean) / scale, (2, 1)),
        np.repeat([1, 0], len(right)),
        np.concatenate([weights * right, weights * (1 - right)]),
    )
    return regression((model.coef_ / scale).T, model.intercept_[0] - model.coef_[0] @ (mean / scale))


def classifier(inputs: np.ndarray, targets: np.ndarray, weights: np.ndarray, classes: int, c: float) -> Network:
    """A logistic regression for three or more `classes`. Each gets one usual example, so that none is missing."""
    mean, scale = inputs.mean(axis=0), inputs.std(axis=0) + 1e-3
    model = LogisticRegression(C=c, max_iter=500).fit(
        np.pad((inputs - mean) / scale, ((0, classes), (0, 0))),
        np.append(targets, np.arange(classes)),
        np.append(weights, np.ones(classes)),
    )
    return regression((model.coef_ / scale).T, model.intercept_ - model.coef_ @ (mean / scale))


def member(network: Network, fold: int) -> Network:
    """The member that never saw the songs of `fold`. A calibrator has only one."""
    return Network(*(array[fold % len(array)][None] for array in network))

"""Layers that treat every pitch class alike. Their inputs and outputs are batch by frames by 12 by channels."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from midimatch_spark.features import cqt
from midimatch_spark.hashing.inference import BlockWeights, FrontWeights
from midimatch_spark.hashing.products import LANES

INTERVALS = (-12, -1, 0, 1, 7, 12, 19, 24)  # a CQT bin's neighbours and harmonics, in semitones
OCTAVES = cqt.BINS // 12
_TYPICAL_LEVEL = 0.8  # of `cqt.log_levels`; taking it off centres the input


class _Layer(nn.Module):
    """A layer that `inference` has a quicker form of."""

    _rearranged: tuple[list[tuple[int, int]], Any] = ([], None)

    def _rearrange(self, weights: dict[str, np.ndarray]) -> BlockWeights | FrontWeights:
        raise NotImplementedError

    def _can_infer(self, x: Tensor, width: int) -> bool:
        """Whether one file is being hashed. Where the CPU multiplies in bfloat16, torch is left to do so."""
        if not torch.is_inference_mode_enabled():
            self._rearranged = ([], None)  # a step of training may follow, and not every optimiser counts versions
            return False
        plain = x.is_cpu and x.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
        return plain and x.shape[0] == 1 and width % LANES == 0

    def _infer(self, x: Tensor) -> Tensor:
        """The weights are rearranged again only if they have changed."""
        versions = [(weight.data_ptr(), weight._version) for weight in self.parameters()]
        if versions != self._rearranged[0]:
            weights = {name: weight.detach().numpy() for name, weight in self.named_parameters()}
            self._rearranged = versions, self._rearrange(weights)
        return torch.from_numpy(self._rearranged[1].apply(x.numpy()[0])[None])


class Block(_Layer):
    """A residual convolution over three frames, and around the circle of pitch classes."""

    def __init__(self, width: int, dilation: int) -> None:
        super().__init__()
        self.width, self.dilation = width, dilation
        self.narrow = nn.Linear(width, width // 4, bias=False)
        self.circle = nn.Linear(12 * (width // 4), width, bias=False)
        self.time = nn.Linear(3 * width, width)
        self.out = nn.Linear(width, width)
        nn.init.zeros_(self.out.weight)
        self._built: dict[tuple[int, torch.dtype], Tensor] = {}

    def forward(self, x: Tensor) -> Tensor:
        if type(self) is Block and self._can_infer(x, self.width):  # a subclass has arithmetic of its own
            return self._infer(x)
        hidden = self._over_time(x)
        hidden = hidden + functional.linear(self.narrow(x).flatten(2), self._circulant(hidden.dtype)).view(hidden.shape)
        return x + self.out(hidden.relu_())

    def _rearrange(self, weights: dict[str, np.ndarray]) -> BlockWeights:
        return BlockWeights.of(weights, self.dilation)

    def _over_time(self, x: Tensor) -> Tensor:
        taps = self.time.weight.view(self.width, 3, 1, self.width).permute(0, 3, 1, 2)
        step = self.dilation
        convolved = functional.conv2d(x.permute(0, 3, 1, 2), taps, self.time.bias, 1, (step, 0), (step, 1))
        return convolved.permute(0, 2, 3, 1)

    def _circulant(self, dtype: torch.dtype) -> Tensor:
        """The circular convolution as one matrix, which is far quicker than gathering. Hashing builds it once."""
        hashing, key = torch.is_inference_mode_enabled(), (self.circle.weight._version, dtype)
        if hashing and key in self._built:
            return self._built[key]
        taps = self.circle.weight.view(self.width, 12, -1)
        classes = torch.arange(12, device=taps.device)
        matrix = taps.index_select(1, ((classes - classes[:, None]) % 12).flatten())
        matrix = matrix.view(self.width, 12, -1).transpose(0, 1).reshape(12 * self.width, -1).to(dtype)
        self._built = {key: matrix} if hashing else {}
        return matrix


class SpectrumFront(_Layer):
    """From CQT levels to pitch classes: one small layer for every bin, and then a sum over the octaves.

    The sum's weights glide from one register to the next, so that B and the C above it are heard alike.
    """

    mixture: Tensor
    bins: Tensor

    def __init__(self, width: int, *, channels: int, stride: int) -> None:
        """There is an output frame for every `stride` CQT frames. It sees those, and the one before."""
        super().__init__()
        self.stride = stride
        self.front = nn.Linear(len(INTERVALS) * (stride + 1), channels)
        self.fold = nn.Linear(OCTAVES * channels, width)
        by_class = torch.arange(cqt.BINS).view(OCTAVES, 12).T
        place = ((by_class + 0.5) / 12 - 0.5).clamp(0, OCTAVES - 1)
        self.register_buffer("mixture", (1 - (place[..., None] - torch.arange(OCTAVES)).abs()).relu(), False)
        self.register_buffer("bins", (by_class[..., None] + torch.tensor(INTERVALS) + 12).flatten(), False)

    def forward(self, levels: Tensor) -> Tensor:
        """From batch by CQT frames by bins, as `cqt.log_levels` gives them."""
        after = -levels.shape[1] % self.stride
        levels = functional.pad(levels - _TYPICAL_LEVEL, (12, 24, 1, after), value=-_TYPICAL_LEVEL)
        steps = levels.unfold(1, self.stride + 1, self.stride).contiguous()
        if self._can_infer(steps, self.fold.out_features):
            return self._infer(steps)
        patches = steps.flatten(0, 1).index_select(1, self.bins)
        heard = self.front(patches.view(len(patches), 12, OCTAVES, -1)).relu_().flatten(2)
        folded = torch.bmm(heard.transpose(0, 1), self._fold_by_class()).transpose(0, 1).contiguous() + self.fold.bias
        return folded.unflatten(0, steps.shape[:2])

    def _fold_by_class(self) -> Tensor:
        by_register = self.fold.weight.view(self.fold.out_features, OCTAVES, -1)
        return torch.einsum("por,wrc->pocw", self.mixture, by_register).flatten(1, 2)

    def _rearrange(self, weights: dict[str, np.ndarray]) -> FrontWeights:
        return FrontWeights.of(weights, self._fold_by_class().numpy(), np.array(INTERVALS) + 12)

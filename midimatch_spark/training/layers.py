"""Layers that treat every pitch class alike. Their inputs and outputs are batch by frames by 12 by channels."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from midimatch_spark.features import cqt
from midimatch_spark.hashing.forward import register_shares
from midimatch_spark.hashing.grid import INTERVALS, OCTAVES, TYPICAL_LEVEL


def low_precision() -> torch.autocast:
    """Multiply matrices in bfloat16, on a CPU where that is three times as fast."""
    return torch.autocast("cpu", torch.bfloat16, enabled=getattr(torch.cpu, "_is_avx512_bf16_supported", bool)())


class Block(nn.Module):
    """A residual convolution over three frames, and around the circle of pitch classes."""

    def __init__(self, width: int, dilation: int) -> None:
        super().__init__()
        self.width = width
        self.dilation = dilation
        self.narrow = nn.Linear(width, width // 4, bias=False)
        self.circle = nn.Linear(12 * (width // 4), width, bias=False)
        self.time = nn.Linear(3 * width, width)
        self.out = nn.Linear(width, width)
        nn.init.zeros_(self.out.weight)

    def forward(self, x: Tensor) -> Tensor:
        hidden = self._over_time(x)
        hidden = hidden + functional.linear(self.narrow(x).flatten(2), self._circulant(hidden.dtype)).view(hidden.shape)
        return x + self.out(hidden.relu_())

    def _over_time(self, x: Tensor) -> Tensor:
        taps = self.time.weight.view(self.width, 3, 1, self.width).permute(0, 3, 1, 2)
        step = self.dilation
        convolved = functional.conv2d(x.permute(0, 3, 1, 2), taps, self.time.bias, 1, (step, 0), (step, 1))
        return convolved.permute(0, 2, 3, 1)

    def _circulant(self, dtype: torch.dtype) -> Tensor:
        """Write the circular convolution as one matrix, which is far quicker than gathering."""
        taps = self.circle.weight.view(self.width, 12, -1)
        classes = torch.arange(12, device=taps.device)
        matrix = taps.index_select(1, ((classes - classes[:, None]) % 12).flatten())
        return matrix.view(self.width, 12, -1).transpose(0, 1).reshape(12 * self.width, -1).to(dtype)


class SpectrumFront(nn.Module):
    """From CQT levels to pitch classes: one small layer for every bin, and then a weighted sum over the octaves."""

    mixture: Tensor
    bins: Tensor

    def __init__(self, width: int, *, channels: int, stride: int) -> None:
        """There is an output frame for every `stride` CQT frames. It sees those, and the one before."""
        super().__init__()
        self.stride = stride
        self.front = nn.Linear(len(INTERVALS) * (stride + 1), channels)
        self.fold = nn.Linear(OCTAVES * channels, width)
        by_class = torch.arange(cqt.BINS).view(OCTAVES, 12).T
        self.register_buffer("mixture", torch.from_numpy(register_shares()), False)
        self.register_buffer("bins", (by_class[..., None] + torch.tensor(INTERVALS) + 12).flatten(), False)

    def forward(self, levels: Tensor) -> Tensor:
        """From batch by CQT frames by bins, as `cqt.log_levels` gives them."""
        after = -levels.shape[1] % self.stride
        levels = functional.pad(levels - TYPICAL_LEVEL, (12, 24, 1, after), value=-TYPICAL_LEVEL)
        steps = levels.unfold(1, self.stride + 1, self.stride).contiguous()
        patches = steps.flatten(0, 1).index_select(1, self.bins)
        by_bin = self.front(patches.view(len(patches), 12, OCTAVES, -1)).relu_().flatten(2)
        by_register = self.fold.weight.view(self.fold.out_features, OCTAVES, -1)
        fold = torch.einsum("por,wrc->pocw", self.mixture, by_register).flatten(1, 2)
        folded = torch.bmm(by_bin.transpose(0, 1), fold).transpose(0, 1).contiguous() + self.fold.bias
        return folded.unflatten(0, steps.shape[:2])

"""The default hasher's network: one tower for audio and one for piano rolls.

Both end in frames by 12 pitch classes by channels, and treat every pitch class alike, so a change of key rotates
their outputs. One frame is four CQT frames, or two roll frames: 186 ms.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from midimatch_spark.features import cqt, roll

CQT_FRAMES, ROLL_FRAMES = 4, 2
HASH_S = CQT_FRAMES * cqt.FRAME_S
ROLL_FRAME_S = HASH_S / ROLL_FRAMES
COARSE_FRAMES = 8
BITS, SPARE_BITS, EMBEDDING = 4, 1, 8  # for each pitch class; the spare bit is there to compare widths
CONTEXT = 16  # no output depends on frames further away

_INTERVALS = (-12, -1, 0, 1, 7, 12, 19, 24)  # neighbours and harmonics
_WIDTH, _NARROW = 64, 16


class Outputs(NamedTuple):
    """Each is batch by frames by 12 by channels. The signs of `fine` and `coarse` are the hashes."""

    fine: Tensor
    coarse: Tensor
    embedding: Tensor


def low_precision() -> torch.autocast:
    """Matrix products in bfloat16, on a CPU where that is three times as fast."""
    return torch.autocast("cpu", torch.bfloat16, enabled=getattr(torch.cpu, "_is_avx512_bf16_supported", bool)())


class _Block(nn.Module):
    """A residual convolution over three frames, and around the circle of pitch classes."""

    def __init__(self, dilation: int) -> None:
        super().__init__()
        self.dilation = dilation
        self.narrow = nn.Linear(_WIDTH, _NARROW, bias=False)
        self.circle = nn.Linear(12 * _NARROW, _WIDTH, bias=False)
        self.time = nn.Linear(3 * _WIDTH, _WIDTH)
        self.out = nn.Linear(_WIDTH, _WIDTH)
        nn.init.zeros_(self.out.weight)
        self._built: dict[tuple[int, torch.dtype], Tensor] = {}

    def forward(self, x: Tensor) -> Tensor:
        frames, step = x.shape[1], self.dilation
        padded = functional.pad(x, (0, 0, 0, 0, step, step))
        hidden = self.time(torch.cat([padded[:, :frames], x, padded[:, 2 * step :]], dim=-1))
        hidden = hidden + functional.linear(self.narrow(x).flatten(2), self._circulant(hidden.dtype)).view_as(hidden)
        return x + self.out(hidden.relu_())

    def _circulant(self, dtype: torch.dtype) -> Tensor:
        """The circular convolution as one matrix, which is far quicker than gathering. Hashing builds it once."""
        hashing, key = torch.is_inference_mode_enabled(), (self.circle.weight._version, dtype)
        if hashing and key in self._built:
            return self._built[key]
        taps = self.circle.weight.view(_WIDTH, 12, _NARROW)
        classes = torch.arange(12, device=taps.device)
        matrix = taps.index_select(1, ((classes - classes[:, None]) % 12).flatten())
        matrix = matrix.view(_WIDTH, 12, -1).transpose(0, 1).reshape(12 * _WIDTH, -1).to(dtype)
        self._built = {key: matrix} if hashing else {}
        return matrix


class _Tower(nn.Module):
    def __init__(self, features: int) -> None:
        super().__init__()
        self.fold = nn.Linear(features, _WIDTH)
        self.blocks = nn.Sequential(*(_Block(dilation) for dilation in (1, 2, 4, 1)))
        self.head = nn.Linear(_WIDTH, BITS + SPARE_BITS + EMBEDDING)
        self.coarse = nn.Sequential(nn.Linear(_WIDTH, _WIDTH), nn.ReLU(), nn.Linear(_WIDTH, BITS))

    def _finish(self, by_pitch: Tensor) -> Outputs:
        """From batch by frames by 12 by octaves by anything."""
        x = self.blocks(self.fold(by_pitch.flatten(3)))
        fine, embedding = self.head(x).float().split([BITS + SPARE_BITS, EMBEDDING], dim=-1)
        filled = torch.cat([x, x[:, -1:].expand(-1, -x.shape[1] % COARSE_FRAMES, -1, -1)], dim=1)
        coarse = self.coarse(filled.unflatten(1, (-1, COARSE_FRAMES)).mean(2)).float()
        return Outputs(fine, coarse, functional.normalize(embedding.flatten(2), dim=-1).view_as(embedding))


class AudioTower(_Tower):
    def __init__(self) -> None:
        super().__init__(cqt.BINS // 12 * 24)
        self.front = nn.Linear(len(_INTERVALS) * (CQT_FRAMES + 1), 24)

    def forward(self, levels: Tensor) -> Outputs:
        """From batch by CQT frames by bins, as `log_levels` gives them."""
        levels = functional.pad(levels - 0.8, (12, 24, 1, -levels.shape[1] % CQT_FRAMES), value=-0.8)
        pitches = torch.arange(cqt.BINS).view(-1, 12).T[..., None] + torch.tensor(_INTERVALS) + 12
        steps = levels.unfold(1, CQT_FRAMES + 1, CQT_FRAMES).contiguous()
        patches = steps.flatten(0, 1).index_select(1, pitches.flatten().to(levels.device))
        return self._finish(self.front(patches.view(*steps.shape[:2], 12, cqt.BINS // 12, -1)).relu_())


class RollTower(_Tower):
    def __init__(self) -> None:
        super().__init__((roll.PITCHES // 12 + 1) * ROLL_FRAMES * 3)

    def forward(self, rolls: Tensor) -> Outputs:
        """From batch by roll frames (an even number) by pitches by layers."""
        octaves = rolls.unflatten(2, (-1, 12)).unflatten(1, (-1, ROLL_FRAMES)).permute(0, 1, 4, 3, 2, 5)
        return self._finish(2 * torch.cat([octaves, octaves.amax(3, keepdim=True)], dim=3))


class Towers(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.audio, self.midi = AudioTower(), RollTower()

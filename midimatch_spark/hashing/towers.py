"""The default hasher's towers: one for notes, one for audio and one for analyses, all into one hash space.

Each ends in frames by 12 pitch classes by channels. One frame is four CQT frames, or two score frames: 186 ms.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from midimatch_spark.features import cqt, score, segments
from midimatch_spark.hashing.layers import Block, SpectrumFront

CQT_FRAMES, ROLL_FRAMES = 4, 2  # for each hash
HASH_S = CQT_FRAMES * cqt.FRAME_S
ROLL_FRAME_S = HASH_S / ROLL_FRAMES
COARSE_FRAMES = 8  # hashes for each coarse one
BITS, EMBEDDING = 4, 8  # for each pitch class
PHASES = 4  # times within a frame for which the note tower gives its detail: one every 46 ms
CONTEXT = 16  # no output depends on frames further away

_WIDTH, _DILATIONS = 64, (1, 2, 4, 1)
# An analysis has little to read and is seven times as long as a clip, so its tower is smaller.
_ANALYSIS_WIDTH, _ANALYSIS_DILATIONS = 32, (1, 3, 2)
_CHUNK = 1536  # frames at a time, which bounds the memory


class Outputs(NamedTuple):
    """Each is batch by frames by 12 by channels. The signs of `fine` and `coarse` are the hashes.

    `embedding` matches at any offset within a frame. `detail` matches only when the two sides are exactly in time, and
    the note tower's has `PHASES` rows for each frame. Only training asks for it, to align real pairs closely.
    """

    fine: Tensor
    coarse: Tensor
    embedding: Tensor
    detail: Tensor | None = None


def low_precision() -> torch.autocast:
    """Matrix products in bfloat16, on a CPU where that is three times as fast."""
    return torch.autocast("cpu", torch.bfloat16, enabled=getattr(torch.cpu, "_is_avx512_bf16_supported", bool)())


class _Tower(nn.Module):
    def __init__(self, width: int, dilations: tuple[int, ...], phases: int = 1) -> None:
        super().__init__()
        self.blocks = nn.Sequential(*(Block(width, dilation) for dilation in dilations))
        self.head = nn.Linear(width, BITS + EMBEDDING)
        self.coarse = nn.Sequential(nn.Linear(width, width), nn.ReLU(), nn.Linear(width, BITS))
        # Telling the phases apart takes a look at the frames on either side.
        first = [Block(width, 1)] if phases > 1 else [nn.Linear(width, width), nn.ReLU()]
        self.detail = nn.Sequential(*first, nn.Linear(width, phases * EMBEDDING))

    def _finish(self, x: Tensor, detailed: bool) -> Outputs:
        x = self.blocks(x)
        fine, embedding = self.head(x).float().split([BITS, EMBEDDING], dim=-1)
        filled = torch.cat([x, x[:, -1:].expand(-1, -x.shape[1] % COARSE_FRAMES, -1, -1)], dim=1)
        coarse = self.coarse(filled.unflatten(1, (-1, COARSE_FRAMES)).mean(2)).float()
        outputs = Outputs(fine, coarse, _unit_frames(embedding))
        if not detailed:
            return outputs
        detail = self.detail(x).float().unflatten(-1, (-1, EMBEDDING)).transpose(2, 3).flatten(1, 2)
        return outputs._replace(detail=_unit_frames(detail))


def _unit_frames(x: Tensor) -> Tensor:
    return functional.normalize(x.flatten(2), dim=-1).view(x.shape)


class AudioTower(_Tower):
    def __init__(self) -> None:
        super().__init__(_WIDTH, _DILATIONS)
        self.spectrum = SpectrumFront(_WIDTH, channels=24, stride=CQT_FRAMES)

    def forward(self, levels: Tensor, *, detailed: bool = False) -> Outputs:
        """From batch by CQT frames by bins, as `cqt.log_levels` gives them."""
        return self._finish(self.spectrum(levels), detailed)


class NoteTower(_Tower):
    def __init__(self) -> None:
        super().__init__(_WIDTH, _DILATIONS, PHASES)
        self.fold = nn.Linear(ROLL_FRAMES * score.LAYERS, _WIDTH)

    def forward(self, scores: Tensor, *, detailed: bool = False) -> Outputs:
        """From batch by an even number of `score.score_frames`."""
        by_hash = scores.unflatten(1, (-1, ROLL_FRAMES)).transpose(2, 3).flatten(3)
        return self._finish(self.fold(2 * by_hash), detailed)


class AnalysisTower(_Tower):
    def __init__(self) -> None:
        super().__init__(_ANALYSIS_WIDTH, _ANALYSIS_DILATIONS)
        self.pitches = nn.Linear(3 * 2, _ANALYSIS_WIDTH)
        self.shared = nn.Linear(3 * CQT_FRAMES, _ANALYSIS_WIDTH, bias=False)

    def forward(self, frames: Tensor, *, detailed: bool = False) -> Outputs:
        """From batch by `segments.segment_frames`."""
        frames = functional.pad(frames, (0, 0, 0, -frames.shape[1] % CQT_FRAMES))
        strengths, onsets = frames[..., :12], frames[..., segments.ONSET, None]
        mean = strengths.mean(-1, keepdim=True)
        contrast = 3 * (strengths - mean)
        # A class's strength against the others, how nearly it is the strongest, and its strength at an onset.
        by_class = torch.stack([contrast, 2 * strengths**3, 2 * contrast * onsets], dim=-1)
        halves = (by_class[:, ::2] + by_class[:, 1::2]) / 2
        by_hash = halves.unflatten(1, (-1, 2)).transpose(2, 3).flatten(3)
        shared = torch.cat([4 * mean - 1.5, frames[..., segments.LOUDNESS, None], 2 * onsets], dim=-1)
        return self._finish(self.pitches(by_hash) + self.shared(shared.reshape(*by_hash.shape[:2], 1, -1)), detailed)


class Towers(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.audio, self.midi, self.analysis = AudioTower(), NoteTower(), AnalysisTower()


def run(tower: Callable[[Tensor], Outputs], inputs: np.ndarray, per_hash: int) -> list[np.ndarray]:
    """A tower's `Outputs` for one file of any length, which has `per_hash` frames of `inputs` for each hash."""
    chunks = []
    with torch.inference_mode(), low_precision():
        for start in range(0, -(-len(inputs) // per_hash), _CHUNK):
            lead = min(start, CONTEXT)
            chunk = inputs[(start - lead) * per_hash : (start + _CHUNK + CONTEXT) * per_hash]
            outputs = [output for output in tower(torch.from_numpy(chunk)[None]) if output is not None]
            rates = [1, 1 / COARSE_FRAMES, *(real.shape[1] // outputs[0].shape[1] for real in outputs[2:])]
            spans = [slice(int(lead * rate), int((lead + _CHUNK) * rate)) for rate in rates]
            chunks.append([output[0, span].numpy() for output, span in zip(outputs, spans, strict=True)])
    return [np.concatenate(output) for output in zip(*chunks, strict=True)]

"""The towers as torch trains them: one for notes, one for audio and one for analyses.

`hashing.forward` has the same networks for matching. Each ends in frames by 12 pitch classes by channels.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from midimatch_spark.features import score, segments
from midimatch_spark.hashing.forward import TowerShape
from midimatch_spark.hashing.grid import BITS, COARSE_FRAMES, CQT_FRAMES, EMBEDDING, PHASES, ROLL_FRAMES
from midimatch_spark.hashing.tower_hasher import KIND, Shapes, TowerHasher, shapes_of
from midimatch_spark.media.weights import Weights, network_arrays
from midimatch_spark.training.layers import Block, SpectrumFront

# Of new towers. A weights file states its own, so a change here changes no file's meaning.
# An analysis has little to read and is seven times as long as a clip, so its tower is smaller.
NEW_SHAPES = {
    "audio": TowerShape(64, (1, 2, 4, 1)),
    "midi": TowerShape(64, (1, 2, 4, 1)),
    "analysis": TowerShape(48, (1, 3, 2, 1), texture_width=48),
}


class Outputs(NamedTuple):
    """Each is batch by frames by 12 by channels. The signs of `fine` and `coarse` are the hashes.

    `embedding` matches at any offset within a frame. `detail` matches only when the two sides are exactly in time, and
    the note tower's has `PHASES` rows for each frame. Only training asks for it, to align real pairs closely.
    """

    fine: Tensor
    coarse: Tensor
    embedding: Tensor
    detail: Tensor | None = None


class _Tower(nn.Module):
    def __init__(self, shape: TowerShape, phases: int = 1) -> None:
        super().__init__()
        width = shape.width
        self.blocks = nn.Sequential(*(Block(width, dilation) for dilation in shape.dilations))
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


def _by_hash(frames: Tensor, count: int) -> Tensor:
    """Lay each `count` frames of 12 by layers side by side, as the channels of one frame."""
    return frames.unflatten(1, (-1, count)).transpose(2, 3).flatten(3)


class AudioTower(_Tower):
    """Reads batch by CQT frames by bins, as `cqt.log_levels` gives them."""

    def __init__(self, shape: TowerShape) -> None:
        super().__init__(shape)
        self.spectrum = SpectrumFront(shape.width, channels=24, stride=CQT_FRAMES)

    def forward(self, levels: Tensor, *, detailed: bool = False) -> Outputs:
        return self._finish(self.spectrum(levels), detailed)


class NoteTower(_Tower):
    """Reads batch by an even number of `score.score_frames`."""

    def __init__(self, shape: TowerShape) -> None:
        super().__init__(shape, PHASES)
        self.fold = nn.Linear(ROLL_FRAMES * score.LAYERS, shape.width)

    def forward(self, scores: Tensor, *, detailed: bool = False) -> Outputs:
        return self._finish(self.fold(2 * _by_hash(scores, ROLL_FRAMES)), detailed)


class AnalysisTower(_Tower):
    """Reads batch by `segments.segment_frames`.

    The texture has no pitch classes. A small network of its own reads it, and then both adds to every class and
    scales what the class's strength says: the same peak means one thing in a bass note and another in a voice.
    """

    def __init__(self, shape: TowerShape) -> None:
        super().__init__(shape)
        width = shape.width
        narrow = shape.texture_width
        self.pitches = nn.Linear(3 * 2, width)
        self.shared = nn.Linear(3 * CQT_FRAMES, width, bias=False)
        self.attacks = nn.Linear(2 * 2, width, bias=False)
        self.scaled = nn.Linear(3 * 2, width, bias=False)
        self.texture_in = nn.Linear(CQT_FRAMES * (segments.COLUMNS - 12), narrow)
        self.texture_time = nn.Linear(3 * narrow, narrow)
        self.texture_out = nn.Linear(narrow, 2 * width, bias=False)
        for silent_at_first in (self.attacks, self.texture_out):
            nn.init.zeros_(silent_at_first.weight)

    def forward(self, frames: Tensor, *, detailed: bool = False) -> Outputs:
        frames = functional.pad(frames, (0, 0, 0, -frames.shape[1] % CQT_FRAMES))
        strengths = frames[..., :12]
        onsets = frames[..., segments.ONSET, None]
        mean = strengths.mean(-1, keepdim=True)
        contrast = 3 * (strengths - mean)
        # A class's strength against the others, how nearly it is the strongest, and its strength at an onset.
        by_class = torch.stack([contrast, 2 * strengths**3, 2 * contrast * onsets], dim=-1)
        at_attacks = contrast[..., None] * frames[..., None, [segments.RISE, segments.ENVELOPE]]
        by_class, at_attacks = (_by_hash((side[:, ::2] + side[:, 1::2]) / 2, 2) for side in (by_class, at_attacks))
        hashes = by_class.shape[:2]
        shared = torch.cat([4 * mean - 1.5, frames[..., segments.LOUDNESS, None], 2 * onsets], dim=-1)
        x = self.pitches(by_class) + self.shared(shared.reshape(*hashes, 1, -1)) + self.attacks(at_attacks)

        texture = self.texture_in(frames[..., 12:].reshape(*hashes, -1)).relu()
        padded = functional.pad(texture, (0, 0, 1, 1))
        texture = texture + self.texture_time(torch.cat([padded[:, :-2], texture, padded[:, 2:]], dim=-1)).relu()
        added, scale = self.texture_out(texture)[:, :, None].chunk(2, dim=-1)
        return self._finish(x + added + scale * self.scaled(by_class), detailed)


class Towers(nn.Module):
    """All three."""

    def __init__(self, shapes: Shapes = NEW_SHAPES) -> None:
        super().__init__()
        self.shapes = shapes
        self.audio = AudioTower(shapes["audio"])
        self.midi = NoteTower(shapes["midi"])
        self.analysis = AnalysisTower(shapes["analysis"])

    @classmethod
    def of(cls, weights: Weights) -> "Towers":
        """Make the towers of a hasher's file. Raises `UnusableFile` if the arrays do not fit its shapes."""
        towers = cls(shapes_of(weights))
        weights.load_into(towers)
        return towers

    def weights(self, dtype: type = np.float16) -> Weights:
        """Begin a hasher's file with the towers as they are now. It can hash, and cannot yet search or judge."""
        shapes = {name: shape._asdict() for name, shape in self.shapes.items()}
        return Weights({"purpose": "hasher", "kind": KIND, "towers": shapes}, network_arrays(self, dtype))

    def hasher(self) -> TowerHasher:
        """Make a hasher of the weights as they are now."""
        return TowerHasher(self.weights(np.float32))

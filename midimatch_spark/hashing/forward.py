"""Run the towers over one file, with numpy and the kernels of `inference`. Matching therefore needs no torch.

`training.towers` has the same networks for torch, and a test holds the two against each other. Arrays are float32,
and a tower's outputs are frames by 12 pitch classes by channels.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from midimatch_spark.features import segments
from midimatch_spark.hashing.grid import (
    BITS,
    COARSE_FRAMES,
    CONTEXT,
    CQT_FRAMES,
    EMBEDDING,
    INTERVALS,
    OCTAVES,
    ROLL_FRAMES,
    TYPICAL_LEVEL,
)
from midimatch_spark.hashing.inference import BlockWeights, FrontWeights, LinearWeights
from midimatch_spark.jit import kernel

_CHUNK = 1536  # frames at a time, which bounds the memory


class TowerShape(NamedTuple):
    """The size of one tower: its channels, and the dilation in time of each of its blocks.

    `texture_width` is the channels that read an analysis's texture. The other towers have none.
    """

    width: int
    dilations: Sequence[int]
    texture_width: int = 0


class Tower(ABC):
    """One tower, from its parameters by the names that torch gives them."""

    frames_per_hash: int  # of its input

    def __init__(self, weights: dict[str, np.ndarray], shape: TowerShape) -> None:
        self.shape = shape
        self.weights = {name: np.asarray(array, np.float32) for name, array in weights.items()}
        if self.weights["head.weight"].shape != (BITS + EMBEDDING, shape.width):
            raise ValueError("the head does not fit the tower's width")
        self._layers: dict[str, LinearWeights] = {}
        self._blocks = [BlockWeights.of(self._under(f"blocks.{n}."), step) for n, step in enumerate(shape.dilations)]

    @abstractmethod
    def _front(self, inputs: np.ndarray) -> np.ndarray:
        """Turn the tower's input into frames by 12 by its width."""

    def outputs(self, inputs: np.ndarray, *, detailed: bool = False) -> list[np.ndarray]:
        """Give the values of the fine hashes, those of the coarse hashes, and the embedding, for any length.

        `detailed` adds the output that matches only when two sides are exactly in time, of which the note tower has
        `PHASES` rows for each frame. Only training asks for it, to align real pairs closely.
        """
        chunks = []
        for start in range(0, -(-len(inputs) // self.frames_per_hash), _CHUNK):
            lead = min(start, CONTEXT)
            chunk = inputs[(start - lead) * self.frames_per_hash : (start + _CHUNK + CONTEXT) * self.frames_per_hash]
            outputs = self._outputs(chunk, detailed=detailed)
            rates = [1, 1 / COARSE_FRAMES, *(len(output) // len(outputs[0]) for output in outputs[2:])]  # rows a hash
            spans = [slice(int(lead * rate), int((lead + _CHUNK) * rate)) for rate in rates]
            chunks.append([output[span] for output, span in zip(outputs, spans, strict=True)])
        return [np.concatenate(output) for output in zip(*chunks, strict=True)]

    def _outputs(self, inputs: np.ndarray, *, detailed: bool = False) -> list[np.ndarray]:
        x = self._front(inputs)
        for block in self._blocks:
            x = block.apply(x)
        head = self._linear("head", x)
        whole = len(x) // COARSE_FRAMES * COARSE_FRAMES
        pooled = x[:whole].reshape(-1, COARSE_FRAMES, *x.shape[1:]).sum(axis=1)
        if whole < len(x):  # the last frame fills up the last group
            pooled = np.concatenate([pooled, [x[whole:].sum(axis=0) + -len(x) % COARSE_FRAMES * x[-1]]])
        coarse = self._linear("coarse.2", _rectified(self._linear("coarse.0", pooled / COARSE_FRAMES)))
        outputs = [head[..., :BITS], coarse, _unit_frames(head[..., BITS:])]
        return [*outputs, _unit_frames(self._detail(x))] if detailed else outputs

    def _detail(self, x: np.ndarray) -> np.ndarray:
        return self._linear("detail.2", _rectified(self._linear("detail.0", x)))

    def _linear(self, name: str, x: np.ndarray) -> np.ndarray:
        if name not in self._layers:
            self._layers[name] = LinearWeights.of(self._under(f"{name}."))
        return self._layers[name].apply(x)

    def _under(self, prefix: str) -> dict[str, np.ndarray]:
        return {name.removeprefix(prefix): array for name, array in self.weights.items() if name.startswith(prefix)}


class AudioTower(Tower):
    """Reads CQT frames by bins, as `cqt.log_levels` gives them."""

    frames_per_hash = CQT_FRAMES

    def __init__(self, weights: dict[str, np.ndarray], shape: TowerShape) -> None:
        super().__init__(weights, shape)
        by_register = self.weights["spectrum.fold.weight"].reshape(shape.width, OCTAVES, -1)
        fold = np.einsum("por,wrc->pocw", register_shares(), by_register).reshape(12, -1, shape.width)
        self._spectrum = FrontWeights.of(self._under("spectrum."), fold, np.array(INTERVALS) + 12)

    def _front(self, levels: np.ndarray) -> np.ndarray:
        padding = (1, -len(levels) % CQT_FRAMES), (12, 24)
        padded = np.pad(levels, padding) - np.float32(TYPICAL_LEVEL)
        steps = np.lib.stride_tricks.sliding_window_view(padded, CQT_FRAMES + 1, axis=0)[::CQT_FRAMES]
        return self._spectrum.apply(np.ascontiguousarray(steps, np.float32))


class NoteTower(Tower):
    """Reads an even number of `score.score_frames`."""

    frames_per_hash = ROLL_FRAMES

    def __init__(self, weights: dict[str, np.ndarray], shape: TowerShape) -> None:
        super().__init__(weights, shape)
        fold = self._under("fold.")
        self._fold = LinearWeights.of(fold | {"weight": 2 * fold["weight"]})  # it learned from doubled inputs

    def _front(self, score: np.ndarray) -> np.ndarray:
        return self._fold.apply_to_classes(score.reshape(-1, ROLL_FRAMES, *score.shape[1:]))

    def _detail(self, x: np.ndarray) -> np.ndarray:
        phases = self._linear("detail.1", BlockWeights.of(self._under("detail.0."), 1).apply(x))
        return phases.reshape(len(x), 12, -1, EMBEDDING).swapaxes(1, 2).reshape(-1, 12, EMBEDDING)


class AnalysisTower(Tower):
    """Reads `segments.segment_frames`."""

    frames_per_hash = CQT_FRAMES

    def _front(self, frames: np.ndarray) -> np.ndarray:
        frames = np.pad(frames, ((0, -len(frames) % CQT_FRAMES), (0, 0)))
        by_class, at_attacks = _pitch_inputs(frames)
        levels = 4 * frames[:, :12].mean(axis=1) - 1.5, frames[:, segments.LOUDNESS], 2 * frames[:, segments.ONSET]
        shared = self._linear("shared", np.column_stack(levels).reshape(len(by_class), -1))
        texture = _rectified(self._linear("texture_in", frames[:, 12:].reshape(len(shared), -1)))
        padded = np.pad(texture, ((1, 1), (0, 0)))
        texture += _rectified(self._linear("texture_time", np.hstack([padded[:-2], texture, padded[2:]])))
        added, scale = np.split(self._linear("texture_out", texture), 2, axis=-1)
        x = self._linear("scaled", by_class)
        _scale_and_add(x, np.ascontiguousarray(scale), shared + added)
        x += self._by_class.apply(np.concatenate([by_class, at_attacks], axis=-1))
        return x

    @cached_property
    def _by_class(self) -> LinearWeights:
        """The layers `pitches` and `attacks` as one."""
        matrix = np.hstack([self.weights[f"{name}.weight"] for name in ("pitches", "attacks")])
        return LinearWeights.of(self._under("pitches.") | {"weight": matrix})


def register_shares() -> np.ndarray:
    """Say how far each CQT bin belongs to each register, as pitch classes by octaves by registers.

    The shares glide from one register to the next, so that B and the C above it are treated alike.
    """
    bins = np.arange(12 * OCTAVES, dtype=np.float32).reshape(OCTAVES, 12).T
    place = np.clip((bins + 0.5) / 12 - 0.5, 0, OCTAVES - 1)
    return _rectified(1 - np.abs(place[..., None] - np.arange(OCTAVES, dtype=np.float32)))


@kernel
def _pitch_inputs(frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An analysis's inputs for each hash and pitch class, each averaged over the hash's first half and its second.

    The first three are a class's strength against the others, how nearly it is the strongest, and its strength at an
    onset. The other two are its strength times the rise in loudness, and times the envelope.
    """
    hashes = len(frames) // CQT_FRAMES
    by_class = np.zeros((hashes, 12, 2 * 3), np.float32)
    at_attacks = np.zeros((hashes, 12, 2 * 2), np.float32)
    for n in range(len(frames)):
        frame = frames[n]
        at = n // CQT_FRAMES
        half = n % CQT_FRAMES // 2
        mean = np.float64(frame[:12].mean())
        for pitch_class in range(12):
            contrast = 3 * (frame[pitch_class] - mean)
            values = contrast, 2.0 * frame[pitch_class] ** 3, 2 * contrast * frame[segments.ONSET]
            for layer, value in enumerate(values):
                by_class[at, pitch_class, 3 * half + layer] += value / 2
            for layer, column in enumerate((segments.RISE, segments.ENVELOPE)):
                at_attacks[at, pitch_class, 2 * half + layer] += contrast * frame[column] / 2
    return by_class, at_attacks


@kernel
def _scale_and_add(x: np.ndarray, scale: np.ndarray, added: np.ndarray) -> None:
    """In place, for all pitch classes of each frame."""
    for frame in range(len(x)):
        for pitch_class in range(12):
            for channel in range(x.shape[2]):
                x[frame, pitch_class, channel] *= scale[frame, channel]
                x[frame, pitch_class, channel] += added[frame, channel]


def _rectified(x: np.ndarray) -> np.ndarray:
    return np.maximum(x, 0)


def _unit_frames(x: np.ndarray) -> np.ndarray:
    return x / np.maximum(np.sqrt(np.einsum("ijk,ijk->i", x, x)), np.float32(1e-12))[:, None, None]

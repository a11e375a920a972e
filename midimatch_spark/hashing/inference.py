"""The layers of `training.layers`, for one file, in half the multiplications and inside the cache.

Arrays are float32, and frames by 12 pitch classes by channels. A layer's weights are rearranged once, by `of`, from
outputs by inputs as torch keeps them.
"""

from typing import NamedTuple

import numpy as np

from midimatch_spark.hashing.products import KNOWN_ANSWER, LANES, LINEAR, RECTIFIED, Stack, product, shape, stack
from midimatch_spark.jit import aligned_empty, aligned_zeros, kernel

_TILE = 24  # frames at a time

# Winograd's F(4, 3): a convolution of three taps gives four frames from six, with six products and not twelve.
_FROM_FRAMES = [
    [4, 0, -5, 0, 1, 0],
    [0, -4, -4, 1, 1, 0],
    [0, 4, -4, -1, 1, 0],
    [0, -2, -1, 2, 1, 0],
    [0, 2, -1, -2, 1, 0],
    [0, 4, 0, -5, 0, 1],
]
_FROM_TAPS = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
_TO_FRAMES = [[1, 1, 1, 1, 1, 0], [0, 1, -1, 2, -2, 0], [0, 1, 1, 4, 4, 0], [0, 1, -1, 8, -8, 1]]


class LinearWeights(NamedTuple):
    """The weights of a linear layer with so many `outputs`. Its `matrix` is flat."""

    outputs: int
    matrix: np.ndarray
    bias: np.ndarray

    @classmethod
    def of(cls, weights: dict[str, np.ndarray]) -> "LinearWeights":
        """Rearrange a layer's `weight`, and its `bias` if it has one."""
        outputs = len(weights["weight"])
        bias = weights.get("bias", np.zeros(outputs))
        return cls(outputs, _flat(_in_lanes(weights["weight"].T)), _flat(_in_lanes(bias)))

    def apply(self, x: np.ndarray) -> np.ndarray:
        """Run the layer over the last axis."""
        return self.apply_to_classes(x.reshape(-1, 1, 1, x.shape[-1])).reshape(*x.shape[:-1], -1)

    @KNOWN_ANSWER.guard
    def apply_to_classes(self, x: np.ndarray) -> np.ndarray:
        """From frames by steps by classes by layers, to frames by classes by outputs. It reads all steps of a class."""
        (frames, steps, classes, layers), width = x.shape, len(self.bias)
        if steps * layers * width != len(self.matrix):
            raise ValueError("the input does not fit the layer")
        y, columns = aligned_empty(frames * classes * width, np.float32), np.arange(steps * classes * layers)
        out, left = Stack(y, width, classes * width), Stack(np.asarray(x, np.float32).ravel(), layers, len(columns))
        columns, nothing = columns.reshape(steps, classes, layers)[:, 0].flatten(), np.zeros(width, np.float32)
        right = Stack(self.matrix, 0, width)
        product(out, (classes, frames, width), left, columns, right, self.bias, Stack(nothing, 0, 0), LINEAR)
        return y.reshape(frames, classes, width)[..., : self.outputs]


class BlockWeights(NamedTuple):
    """The weights of a `training.layers.Block`, and the transforms around its two convolutions. Matrices are flat."""

    dilation: int
    narrow: np.ndarray
    to_waves: np.ndarray
    circle: np.ndarray
    from_waves: np.ndarray
    from_frames: np.ndarray
    time: np.ndarray
    to_frames: np.ndarray
    time_bias: np.ndarray
    out: np.ndarray
    out_bias: np.ndarray

    @classmethod
    def of(cls, weights: dict[str, np.ndarray], dilation: int) -> "BlockWeights":
        """Rearrange a layer's parameters, given by name. Its width is a multiple of `LANES`."""
        width, pairs = len(weights["out.bias"]), _fourier_pairs()
        # Between Fourier transforms, the convolution around the circle mixes each wave only with its pair.
        rotations = np.stack([pairs @ np.roll(pairs, -up, axis=2).swapaxes(1, 2) for up in range(12)])
        taps = _in_lanes(weights["circle.weight"].reshape(width, 12, -1))
        return cls(
            dilation,
            narrow=_flat(_in_lanes(weights["narrow.weight"].T)),
            to_waves=_flat(pairs),
            circle=_flat(np.einsum("spab,osi->pbiao", rotations, taps, optimize=True)),
            from_waves=_flat(pairs.reshape(12, 12).T),
            from_frames=_flat(np.array(_FROM_FRAMES)),
            time=_flat(np.einsum("pt,oti->pio", _FROM_TAPS, weights["time.weight"].reshape(width, 3, width))),
            to_frames=_flat(np.array(_TO_FRAMES)),
            time_bias=_flat(weights["time.bias"]),
            out=_flat(weights["out.weight"].T),
            out_bias=_flat(weights["out.bias"]),
        )

    @KNOWN_ANSWER.guard
    def apply(self, x: np.ndarray) -> np.ndarray:
        """Run the block over frames by 12 by channels."""
        frames, width, group = len(x), len(self.out_bias), 4 * self.dilation
        tile = group * max(_TILE // group, 1)
        y = aligned_empty((frames + -frames % group) * 12 * width, np.float32).reshape(-1, 12, width)
        scratch = aligned_empty(4 * 2 * tile * 12 * width, np.float32).reshape(4, -1)
        zeros = aligned_zeros(self.dilation * 12 * width, np.float32)
        _block(self, x.ravel(), y.ravel(), scratch, zeros, np.arange(2 * width))
        return y[:frames]


class FrontWeights(NamedTuple):
    """The weights of a `training.layers.SpectrumFront`. `patch` and `registers` say where its layers find inputs."""

    octaves: int
    steps: int
    patch: np.ndarray
    front: np.ndarray
    front_bias: np.ndarray
    registers: np.ndarray
    fold: np.ndarray
    fold_bias: np.ndarray

    @classmethod
    def of(cls, weights: dict[str, np.ndarray], fold: np.ndarray, neighbours: np.ndarray) -> "FrontWeights":
        """`fold` is 12 by inputs by outputs. Bin `n` reads the padded bins `n + neighbours`, which ascend."""
        channels, inputs = weights["front.weight"].shape
        octaves, steps, bias = fold.shape[1] // channels, inputs // len(neighbours), _in_lanes(weights["front.bias"])
        return cls(
            octaves,
            steps,
            patch=np.add.outer(neighbours * steps, np.arange(steps)).ravel(),
            front=_flat(_in_lanes(weights["front.weight"].T)),
            front_bias=_flat(bias),
            registers=np.add.outer(np.arange(octaves) * 12 * len(bias), np.arange(channels)).ravel(),
            fold=_flat(fold),
            fold_bias=_flat(weights["fold.bias"]),
        )

    @KNOWN_ANSWER.guard
    def apply(self, steps: np.ndarray) -> np.ndarray:
        """Run the front over frames by padded bins by the CQT frames that each frame sees."""
        y = aligned_empty(len(steps) * 12 * len(self.fold_bias), np.float32).reshape(len(steps), 12, -1)
        hidden = aligned_empty(_TILE * 12 * self.octaves * len(self.front_bias), np.float32)
        zeros = aligned_zeros(max(len(self.front_bias), len(self.fold_bias)), np.float32)
        _front(self, steps.ravel(), y.ravel(), hidden, zeros)
        return y


def _fourier_pairs() -> np.ndarray:
    """Orthonormal waves around the circle of pitch classes: 6 by a cosine and a sine by 12."""
    angles = 2 * np.pi * np.outer(np.arange(7), np.arange(12)) / 12
    pairs = np.stack([np.cos(angles[:6]), np.sin(angles[:6])], axis=1)
    pairs[0, 1] = np.cos(angles[6])  # the slowest wave and the fastest have no sine, and make a pair
    return pairs / np.linalg.norm(pairs, axis=2, keepdims=True)


def _in_lanes(array: np.ndarray) -> np.ndarray:
    """With zeros after the last axis, up to a multiple of `LANES`."""
    return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, -array.shape[-1] % LANES)])


def _flat(array: np.ndarray) -> np.ndarray:
    flat = aligned_empty(array.size, np.float32)
    flat[:] = array.ravel()
    return flat


@kernel
def _block(
    weights: BlockWeights, x: np.ndarray, y: np.ndarray, scratch: np.ndarray, zeros: np.ndarray, counting: np.ndarray
) -> None:
    """`x` and `y` are flat. Each row of `scratch` holds two tiles."""
    width, narrow = len(weights.out_bias), len(weights.narrow) // len(weights.out_bias)
    step = weights.dilation * 12 * width  # values from one tap to the next. Rows of this length hide the dilation.
    edge, hidden, a, b = scratch[0], scratch[1], scratch[2], scratch[3]
    nothing, tile = stack(zeros, 0, 0), len(hidden) // 2
    channels, pair, classes, points = counting[:width], counting[: 2 * narrow], counting[:12], counting[:6]
    for start in range(0, len(y), tile):
        size = min(tile, len(y) - start)
        frames, rows, groups = size // (12 * width), size // width, size // (4 * step)
        window = _padded(x, start - step, start + size + step, edge)
        inputs = stack(window[step:], 0, width)

        # Around the circle: to fewer channels, to waves, within each pair of waves, and back to pitch classes.
        out, left, right = stack(a, 0, narrow), inputs, stack(weights.narrow, 0, narrow)
        product(out, shape(1, rows, narrow), left, channels, right, zeros, nothing, LINEAR)
        out, left = stack(b, 12 * narrow, narrow), stack(weights.to_waves, 0, 12)
        right = stack(a, 12 * narrow, narrow)
        product(out, shape(frames, 12, narrow), left, classes, right, zeros, nothing, LINEAR)
        out, left = stack(a, 2 * width, 12 * width), stack(b, 2 * narrow, 12 * narrow)
        right = stack(weights.circle, 4 * narrow * width, 2 * width)
        product(out, shape(6, frames, 2 * width), left, pair, right, zeros, nothing, LINEAR)
        out, left = stack(hidden, 12 * width, width), stack(weights.from_waves, 0, 12)
        right = stack(a, 12 * width, width)
        product(out, shape(frames, 12, width), left, classes, right, weights.time_bias, nothing, LINEAR)

        # Over time: to Winograd's six points, a product at each, and back to frames, which are added to `hidden`.
        out, left = stack(a, step, groups * step), stack(weights.from_frames, 0, 6)
        right = stack(window, 4 * step, step)
        product(out, shape(groups, 6, step), left, points, right, zeros, nothing, LINEAR)
        out, left = stack(b, groups * step, width), stack(a, groups * step, width)
        right = stack(weights.time, width * width, width)
        product(out, shape(6, rows // 4, width), left, channels, right, zeros, nothing, LINEAR)
        out, left = stack(hidden, 4 * step, step), stack(weights.to_frames, 0, 6)
        right = stack(b, step, groups * step)
        product(out, shape(groups, 4, step), left, points, right, zeros, out, RECTIFIED)

        out, left, right = stack(y[start:], 0, width), stack(hidden, 0, width), stack(weights.out, 0, width)
        product(out, shape(1, rows, width), left, channels, right, weights.out_bias, inputs, LINEAR)


@kernel
def _padded(values: np.ndarray, start: int, stop: int, scratch: np.ndarray) -> np.ndarray:
    """`values[start:stop]`. If that reaches past either end, it is put together with zeros in `scratch`."""
    if start >= 0 and stop <= len(values):
        return values[start:stop]
    for n in range(stop - start):
        scratch[n] = values[start + n] if 0 <= start + n < len(values) else np.float32(0)
    return scratch


@kernel
def _front(weights: FrontWeights, x: np.ndarray, y: np.ndarray, hidden: np.ndarray, zeros: np.ndarray) -> None:
    """`x` and `y` are flat. `hidden` is scratch space for a tile."""
    bins, channels, width = 12 * weights.octaves, len(weights.front_bias), len(weights.fold_bias)
    count, nothing = len(y) // (12 * width), stack(zeros, 0, 0)
    frame = len(x) // count
    for start in range(0, count, _TILE):
        frames = min(_TILE, count - start)
        out, left = stack(hidden, bins * channels, channels), stack(x[start * frame :], frame, weights.steps)
        right = stack(weights.front, 0, channels)
        product(out, shape(frames, bins, channels), left, weights.patch, right, weights.front_bias, nothing, RECTIFIED)
        out, left = stack(y[start * 12 * width :], width, 12 * width), stack(hidden, channels, bins * channels)
        right = stack(weights.fold, len(weights.fold) // 12, width)
        product(out, shape(12, frames, width), left, weights.registers, right, weights.fold_bias, nothing, LINEAR)

"""The two steps that touch every decoded sample: mixing the channels, and halving the rate.

A block is float32 samples by channels. Reading it from memory is most of the work, so an ordinary one is read once.
The kernels' indices are unsigned, because numba's test for a negative one keeps a loop from being vectorised.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from midimatch_spark.jit import kernel

_PAIRS = 9  # of equal taps on either side of the centre, at odd distances. Those at even distances are zero.
_REACH = 2 * _PAIRS - 1
_PIECE = 2048  # samples at a time, which stay in the first cache from step to step
_SPACING = 64  # of the samples by which channels are compared


def _half_band() -> tuple[np.float32, ...]:
    """From the centre outward. Flat to an eighth of the rate, and silent from three eighths, within 1e-6."""
    distances = np.arange(1, _REACH + 1, 2)
    taps = np.sinc(distances / 2) * np.kaiser(2 * _REACH + 3, 14)[_REACH + 1 + distances]
    return tuple((taps / (4 * taps.sum())).astype(np.float32))


_TAPS = _half_band()


def mono(block: np.ndarray) -> np.ndarray:
    """Mix the channels, turning over any that would cancel the loudest. What is not a number becomes silence."""
    channels = block.shape[1]
    mixed, products = np.empty(len(block), np.float32), np.zeros((channels, channels))
    _add_products(block.ravel(), products)
    _mix(block.ravel(), np.array(_signs(products), np.float32) / channels, mixed)
    return mixed if _is_sound(mixed) else np.nan_to_num(mixed, nan=0, posinf=0, neginf=0).clip(-1e6, 1e6)


def halved_mono(blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """The `mono` of a stream, at half its rate and with no delay.

    Only the lower half of the new band is clean. So this goes before a resampler that at least halves the rate again.
    """
    held = np.zeros(_REACH, np.float32)
    for block in blocks:
        halved, rest, products = _halved_mean(block, held)
        if -1 in _signs(products) or not _is_sound(halved) or not _is_sound(rest):
            halved, rest, _ = _halved_mean(mono(block)[:, None], held)
        held = rest
        yield halved
    yield _halved_mean(np.zeros((_REACH - 1, 1), np.float32), held)[0]


def _halved_mean(block: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The plain mean at half the rate, what to give as `held` with the next block, and the channels' products."""
    channels = block.shape[1]
    weights, products = np.array([1 / channels] * channels, np.float32), np.zeros((channels, channels))
    line, even = np.empty((2, _PIECE + 2 * _REACH), np.float32)
    line[: len(held)] = held
    halved = np.empty(max((len(held) + len(block) + 1) // 2 - _REACH, 0), np.float32)
    return halved, line[: _mix_and_halve(block.ravel(), weights, line, len(held), even, halved, products)], products


def _signs(products: np.ndarray) -> list[int]:
    """-1 for each channel that opposes the loudest."""
    powers = products.diagonal().tolist()
    most = max(powers)
    pairs = zip(products[powers.index(most)].tolist(), powers, strict=True)
    return [-1 if product < -0.5 * math.sqrt(power * most) else 1 for product, power in pairs]


def _is_sound(samples: np.ndarray) -> bool:
    """False if any is not a number, or so large that their power overflows."""
    with np.errstate(all="ignore"):
        return math.isfinite(samples @ samples)


@kernel
def _add_products(interleaved: np.ndarray, products: np.ndarray) -> None:
    """The dot product of each two channels, over a sample in every `_SPACING`."""
    channels = len(products)
    for start in range(0, len(interleaved), _SPACING * channels):
        for one in range(channels):
            for other in range(channels):
                products[one, other] += interleaved[np.uintp(start + one)] * interleaved[np.uintp(start + other)]


@kernel
def _mix(interleaved: np.ndarray, weights: np.ndarray, mixed: np.ndarray) -> None:
    channels = len(weights)
    if channels == 1:
        only = weights[0]
        for n in range(len(mixed)):
            mixed[n] = only * interleaved[n]
    elif channels == 2:
        left, right = weights[0], weights[1]
        for n in range(len(mixed)):
            mixed[n] = left * interleaved[np.uintp(2 * n)] + right * interleaved[np.uintp(2 * n + 1)]
    else:
        for n in range(len(mixed)):
            total = np.float32(0)
            for channel in range(channels):
                total += weights[channel] * interleaved[np.uintp(channels * n + channel)]
            mixed[n] = total


@kernel
def _mix_and_halve(
    interleaved: np.ndarray,
    weights: np.ndarray,
    line: np.ndarray,
    held: int,
    even: np.ndarray,
    halved: np.ndarray,
    products: np.ndarray,
) -> int:
    """`line` starts with `held` mono samples. Returns how many it is left with. `even` is scratch space."""
    total = len(interleaved) // len(weights)
    for start in range(0, total, _PIECE):
        filled = held + min(_PIECE, total - start)
        piece = interleaved[start * len(weights) : (start + _PIECE) * len(weights)]
        _mix(piece, weights, line[held:filled])
        _add_products(piece, products)
        for n in range((filled + 1) // 2):
            even[n] = line[np.uintp(2 * n)]
        count = max((filled + 1) // 2 - _REACH, 0)
        for n in range(count):
            value = np.float32(0.5) * line[np.uintp(2 * n + _REACH)]
            for pair in range(_PAIRS):
                value += _TAPS[pair] * (even[np.uintp(n + _PAIRS - 1 - pair)] + even[np.uintp(n + _PAIRS + pair)])
            halved[n] = value
        halved, held = halved[count:], filled - 2 * count
        for n in range(held):
            line[n] = line[2 * count + n]
    return held

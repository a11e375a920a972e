import numpy as np
import pytest
import torch

from midimatch_spark.features import cqt, score, segments
from midimatch_spark.hashing.inference import BlockWeights
from midimatch_spark.hashing.products import LINEAR, RECTIFIED, Stack, product
from midimatch_spark.training.layers import Block
from midimatch_spark.training.towers import Towers


def randomised(layer):
    torch.manual_seed(0)
    for weight in layer.parameters():
        torch.nn.init.normal_(weight, std=0.1)
    return layer


@pytest.mark.parametrize(("width", "dilation"), [(64, 1), (64, 4), (32, 3), (48, 2), (16, 8)])
@pytest.mark.parametrize("frames", [1, 5, 24, 101])
def test_a_block_gives_what_torch_does(width, dilation, frames):
    block, x = randomised(Block(width, dilation)), torch.randn(1, frames, 12, width)
    weights = BlockWeights.of({name: value.numpy() for name, value in block.state_dict().items()}, dilation)
    np.testing.assert_allclose(weights.apply(x[0].numpy()), block(x)[0].detach(), atol=2e-4)


@pytest.mark.parametrize(
    ("name", "shape"), [("audio", (cqt.BINS,)), ("midi", (12, score.LAYERS)), ("analysis", (segments.COLUMNS,))]
)
@pytest.mark.parametrize("frames", [2, 96, 206, 6400])
def test_each_tower_gives_what_torch_does_at_any_length(name, shape, frames):
    network, x = randomised(Towers()), torch.rand(1, frames, *shape)
    tower = getattr(network.hasher(), name)
    with torch.no_grad():
        expected = getattr(network, name)(x, detailed=True)
    for mine, theirs in zip(tower.outputs(x[0].numpy(), detailed=True), expected, strict=True):
        np.testing.assert_allclose(mine.ravel(), theirs.ravel(), atol=1e-4 * float(theirs.abs().max()))


def stacked(array):
    return Stack(array.ravel(), array[0].size, array.shape[2])


@pytest.mark.parametrize("floor", [LINEAR, RECTIFIED])
@pytest.mark.parametrize("rows", [1, 6, 17])
@pytest.mark.parametrize("width", [16, 32, 48, 64, 112])
def test_the_product_is_numpys(rows, floor, width):
    rng, columns = np.random.default_rng(rows), np.array([0, 3, 4, 8])
    left, right, out, bias = (
        rng.standard_normal(size, np.float32) for size in ((3, rows, 9), (3, 4, width), (3, rows, width), width)
    )
    expected = np.maximum(left[..., columns] @ right + bias + out, floor)
    product(stacked(out), out.shape, stacked(left), columns, stacked(right), bias, stacked(out), floor)
    np.testing.assert_allclose(out, expected, atol=1e-5)


@pytest.mark.parametrize("sizes", [(2, 16, 16), (1, 17, 16), (1, 16, 8)])
def test_a_product_that_would_leave_its_arrays_is_refused(sizes):
    square = stacked(np.zeros((1, 16, 16), np.float32))
    with pytest.raises(IndexError):
        product(square, sizes, square, np.arange(16), square, square.values, square, LINEAR)

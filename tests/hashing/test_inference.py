import numpy as np
import pytest
import torch

from midimatch_spark.features import cqt
from midimatch_spark.hashing.layers import Block, SpectrumFront
from midimatch_spark.hashing.products import LINEAR, RECTIFIED, Stack, product


def randomised(layer):
    torch.manual_seed(0)
    for weight in layer.parameters():
        torch.nn.init.normal_(weight, std=0.1)
    return layer


def assert_hashing_agrees_with_training(layer, x):
    with torch.inference_mode():
        quick = layer(x)
    assert layer._rearranged[1] is not None
    np.testing.assert_allclose(quick, layer(x).detach(), atol=2e-4)


@pytest.mark.parametrize(("width", "dilation"), [(64, 1), (64, 4), (32, 3), (48, 2), (16, 8)])
@pytest.mark.parametrize("frames", [1, 5, 24, 101])
def test_a_block_gives_what_torch_does(width, dilation, frames):
    assert_hashing_agrees_with_training(randomised(Block(width, dilation)), torch.randn(1, frames, 12, width))


@pytest.mark.parametrize(("channels", "stride"), [(24, 4), (16, 1)])
@pytest.mark.parametrize("frames", [1, 96, 203])
def test_the_front_gives_what_torch_does(channels, stride, frames):
    layer = randomised(SpectrumFront(32, channels=channels, stride=stride))
    assert_hashing_agrees_with_training(layer, torch.rand(1, frames, cqt.BINS))


def test_hashing_follows_a_change_of_the_weights():
    block, x = randomised(Block(32, 1)), torch.randn(1, 9, 12, 32)
    with torch.inference_mode():
        block(x)
    block.load_state_dict({name: -weight for name, weight in block.state_dict().items()})
    assert_hashing_agrees_with_training(block, x)
    block.out.bias.data += 1  # as an optimiser that counts no versions would
    assert_hashing_agrees_with_training(block, x)


@pytest.mark.parametrize(("files", "width"), [(2, 32), (1, 24)])
def test_batches_and_odd_widths_are_left_to_torch(files, width):
    block, x = randomised(Block(width, 1)), torch.randn(files, 9, 12, width)
    with torch.inference_mode():
        hashing = block(x)
    np.testing.assert_allclose(hashing, block(x).detach(), atol=1e-5)


def stacked(array):
    return Stack(array.ravel(), array[0].size, array.shape[2])


@pytest.mark.parametrize("floor", [LINEAR, RECTIFIED])
@pytest.mark.parametrize("rows", [1, 6, 17])
def test_the_product_is_numpys(rows, floor):
    rng, columns = np.random.default_rng(rows), np.array([0, 3, 4, 8])
    left, right, out, bias = (
        rng.standard_normal(size, np.float32) for size in ((3, rows, 9), (3, 4, 32), (3, rows, 32), 32)
    )
    expected = np.maximum(left[..., columns] @ right + bias + out, floor)
    product(stacked(out), out.shape, stacked(left), columns, stacked(right), bias, stacked(out), floor)
    np.testing.assert_allclose(out, expected, atol=1e-5)


@pytest.mark.parametrize("sizes", [(2, 16, 16), (1, 17, 16), (1, 16, 8)])
def test_a_product_that_would_leave_its_arrays_is_refused(sizes):
    square = stacked(np.zeros((1, 16, 16), np.float32))
    with pytest.raises(IndexError):
        product(square, sizes, square, np.arange(16), square, square.values, square, LINEAR)

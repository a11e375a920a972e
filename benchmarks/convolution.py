"""The towers' own kernels against numpy with its BLAS, and torch, in CPU time on one core.

    python benchmarks/convolution.py

Each runs the note tower's four blocks over a song of four minutes.
"""

import numpy as np
import torch
from baselines import cpu_s

from midimatch_spark.hashing.inference import BlockWeights
from midimatch_spark.threads import one_thread
from midimatch_spark.training.layers import Block
from midimatch_spark.training.towers import Towers

FRAMES = 1290


class NumpyBlock:
    """A block as six large matrix products, with its weights laid out beforehand."""

    def __init__(self, block: Block) -> None:
        self.dilation = block.dilation
        self.weights = {name: value.numpy().T.copy() for name, value in block.state_dict().items()}
        self.circle = block._circulant(torch.float32).detach().numpy().T.copy()

    def apply(self, x: np.ndarray) -> np.ndarray:
        rows, step = x.reshape(-1, x.shape[2]), 12 * self.dilation
        before, here, after = np.split(self.weights["time.weight"], 3)
        hidden = ((rows @ self.weights["narrow.weight"]).reshape(len(x), -1) @ self.circle).reshape(rows.shape)
        hidden += rows @ here
        hidden[step:] += rows[:-step] @ before
        hidden[:-step] += rows[step:] @ after
        hidden += self.weights["time.bias"]
        y = np.maximum(hidden, 0, out=hidden) @ self.weights["out.weight"]
        y += self.weights["out.bias"]
        y += rows
        return y.reshape(x.shape)


@one_thread()
def main() -> None:
    torch.set_num_threads(1)
    blocks, x = Towers().midi.blocks.eval(), torch.randn(1, FRAMES, 12, 64)
    for weight in blocks.parameters():
        torch.nn.init.normal_(weight, std=0.05)
    own = [
        BlockWeights.of({name: value.numpy() for name, value in one.state_dict().items()}, one.dilation)
        for one in blocks
    ]

    plain = [NumpyBlock(one) for one in blocks]

    def through(layers: list) -> np.ndarray:
        y = x[0].numpy()
        for block in layers:
            y = block.apply(y)
        return y

    runs = {
        "own kernels": lambda: through(own),
        "numpy": lambda: through(plain),
        "torch": torch.inference_mode()(lambda: blocks(x)[0].numpy()),
    }
    for run in runs.values():
        np.testing.assert_allclose(run(), through(own), atol=1e-2)
    times = {name: cpu_s(run, 30) for name, run in runs.items()}
    for name, seconds in times.items():
        print(f"{name}: {1000 * seconds:.1f} ms, {seconds / times['own kernels']:.2f} times the kernels'")


if __name__ == "__main__":
    main()

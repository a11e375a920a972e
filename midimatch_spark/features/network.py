"""The one kind of model behind every label: a small network along time, run with numpy.

It is a linear map, plus a hidden layer that may be followed by residual convolutions of width 3, whose dilation doubles
from one to the next. With no convolutions it takes each row by itself, and with no hidden layer it is a regression.
"""

from collections.abc import Mapping
from functools import cache
from importlib import resources
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from midimatch_spark.media.weights import Weights, parse_weights


class Network(NamedTuple):
    """The first axis of each array has several members, which were trained on different songs."""

    mean: np.ndarray  # members, inputs
    scale: np.ndarray
    direct: np.ndarray  # members, inputs, outputs
    first: np.ndarray  # members, inputs, hidden
    first_bias: np.ndarray
    convolutions: np.ndarray  # members, layers, 3, hidden, hidden
    convolution_biases: np.ndarray
    last: np.ndarray  # members, hidden, outputs
    last_bias: np.ndarray

    def logits(self, inputs: np.ndarray) -> np.ndarray:
        """Run the members on inputs of shape (..., steps, values), and average their outputs."""
        members = (Network(*arrays) for arrays in zip(*self, strict=True))
        return np.mean([member._run(inputs.astype(np.float32)) for member in members], axis=0)

    def probabilities(self, inputs: np.ndarray) -> np.ndarray:
        """Give the probability of the first output for each row of the inputs."""
        return expit(self.logits(inputs)[..., 0].astype(np.float64))

    def _run(self, inputs: np.ndarray) -> np.ndarray:
        inputs = (inputs - self.mean) / self.scale
        hidden = np.maximum(inputs @ self.first + self.first_bias, 0)
        for layer, (before, here, after) in enumerate(self.convolutions):
            dilation, change = 2**layer, hidden @ here + self.convolution_biases[layer]
            change[..., dilation:, :] += hidden[..., :-dilation, :] @ before
            change[..., :-dilation, :] += hidden[..., dilation:, :] @ after
            hidden = hidden + np.maximum(change, 0)
        return inputs @ self.direct + hidden @ self.last + self.last_bias


Networks = Mapping[str, Network]


def networks_of(weights: Weights) -> dict[str, Network]:
    """Sort a weights file's arrays, which are named as in "chords.first", into networks."""
    names = {name.partition(".")[0] for name in weights.arrays}
    return {
        name: Network(*(weights.arrays[f"{name}.{field}"].astype(np.float32) for field in Network._fields))
        for name in names
    }


def weights_of(purpose: str, networks: Networks) -> Weights:
    """Do the reverse of `networks_of`. A regression keeps all of its digits."""
    arrays = {
        f"{name}.{part}": array.astype(np.float16 if network.first.size else np.float32)
        for name, network in sorted(networks.items())
        for part, array in network._asdict().items()
    }
    return Weights({"purpose": purpose}, arrays)


@cache
def packaged_networks(package: str, name: str, purpose: str) -> Networks:
    """Load a weights file that lies in one of our packages."""
    return networks_of(parse_weights((resources.files(package) / name).read_bytes(), purpose))


def log_odds(probability: np.ndarray) -> np.ndarray:
    """Turn probabilities into log odds, kept within about 7 of zero."""
    return np.log((probability + 1e-3) / (1 - probability + 1e-3))

"""Weights files: safetensors, with a JSON description. They hold arrays and text, and never code."""

import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import safetensors
import safetensors.numpy

from midimatch_spark.errors import UnusableFile

FORMAT = 1
MOST_BYTES = 256 << 20


class Weights(NamedTuple):
    about: dict[str, Any]
    arrays: dict[str, np.ndarray]

    def under(self, prefix: str) -> dict[str, np.ndarray]:
        return {name.removeprefix(prefix): array for name, array in self.arrays.items() if name.startswith(prefix)}

    def to_bytes(self) -> bytes:
        arrays = {name: np.asarray(array, order="C") for name, array in self.arrays.items()}
        return safetensors.numpy.save(arrays, {"midimatch": json.dumps(self.about | {"format": FORMAT})})

    def save(self, path: Path) -> None:
        """An earlier file stays whole until the new one is."""
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_name(path.name + ".part")
        partial.write_bytes(self.to_bytes())
        os.replace(partial, path)

    def load_into(self, network: Any) -> None:
        """Give a torch module its parameters, and make it ready for inference."""
        import torch

        try:
            network.load_state_dict({name: torch.tensor(array) for name, array in self.under("network.").items()})
        except RuntimeError:
            raise UnusableFile("its arrays do not fit the network that it names") from None
        network.eval()


def network_arrays(network: Any, dtype: type = np.float16) -> dict[str, np.ndarray]:
    return {f"network.{name}": value.cpu().numpy().astype(dtype) for name, value in network.state_dict().items()}


def read_weights_file(path: str | Path) -> bytes:
    with open(path, "rb") as file:
        data = file.read(MOST_BYTES + 1)
    if len(data) > MOST_BYTES:
        raise UnusableFile(f"larger than the limit of {MOST_BYTES >> 20} MB for a weights file")
    return data


def parse_weights(data: bytes, purpose: str) -> Weights:
    """`purpose` is what the caller needs: "hasher", "notes" or "fingerprints"."""
    try:
        header = json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")])
        about, arrays = json.loads(header["__metadata__"]["midimatch"]), safetensors.numpy.load(data)
        newer = about["format"] > FORMAT
    except (ValueError, KeyError, TypeError, safetensors.SafetensorError):
        raise UnusableFile("not a weights file that `midimatch train` wrote") from None
    if newer:
        raise UnusableFile(f"written in format {about['format']} by a newer midimatch. Upgrade midimatch.")
    if about.get("purpose") != purpose:
        raise UnusableFile(f"holds weights for {about.get('purpose')}, and this needs weights for {purpose}")
    return Weights(about, arrays)

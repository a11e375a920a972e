"""A digest of this very midimatch: its code, its weights and its decoders. Work that they decide is keyed on it."""

import hashlib
from collections.abc import Iterator
from functools import cache
from importlib import metadata, resources
from importlib.resources.abc import Traversable

_DECODERS = ("av", "h5py", "soundfile", "soxr")


@cache
def build_digest() -> str:
    """Give 16 hexadecimal digits, which change with any upgrade or edit, whether or not the version does."""
    digest = hashlib.sha256(repr([metadata.version(name) for name in _DECODERS]).encode())
    for file in _files(resources.files("midimatch_spark")):
        digest.update(file.read_bytes())
    return digest.hexdigest()[:16]


def _files(folder: Traversable) -> Iterator[Traversable]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.is_dir():
            yield from _files(entry)
        elif entry.name.endswith((".py", ".safetensors")):
            yield entry

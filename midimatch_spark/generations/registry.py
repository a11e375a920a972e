"""The generations that this release can open, and how a hasher is found by name or file."""

import hashlib
import os
from functools import cache, cached_property
from importlib import resources
from pathlib import Path

from midimatch_spark.errors import InputError, UnusableFile, naming
from midimatch_spark.generations import paper, records, renders, textures
from midimatch_spark.hashing.hasher import Embedder, Hasher
from midimatch_spark.hashing.space import HashSpace
from midimatch_spark.media.weights import parse_weights, read_weights_file
from midimatch_spark.reranking.acceptance import Acceptance
from midimatch_spark.reranking.judge import Judge
from midimatch_spark.searching.searcher import Searcher
from midimatch_spark.settings import RerankSettings, SearchSettings

GENERATIONS = [
    textures.GENERATION,
    records.GENERATION,
    renders.GENERATION,
    paper.GENERATION,
]


class HasherFile:
    """A hasher's weights file, whole, so that it can be broadcast and kept in a store. Its parts load on demand.

    It is a `reranking.judge.Matcher`, which is all that the packages below this one know of it.
    """

    def __init__(self, data: bytes, name: str) -> None:
        self.data, self.name, self.digest = data, name, hashlib.sha256(data).hexdigest()[:16]
        with naming(name):
            self.weights = parse_weights(data, "hasher")
            self.kind = self.weights.about.get("kind", "")
            known = [generation for generation in GENERATIONS if generation.kind == self.kind]
            if not known:
                raise UnusableFile(f"a hasher of an unknown kind, {self.kind!r}. Upgrade midimatch.")
        self.generation, self.space = known[0], HashSpace.of(self.weights)
        self.synthesizes = self.generation.synthesizes

    def __reduce__(self) -> tuple[type, tuple[bytes, str]]:
        return HasherFile, (self.data, self.name)

    @cached_property
    def hasher(self) -> Hasher:
        """The networks."""
        with naming(self.name):
            return self.generation.hasher(self.weights)

    @cached_property
    def judge(self) -> Judge:
        """The judge that was calibrated with them."""
        with naming(self.name):
            return self.generation.judge(self.hasher, self.weights)

    @property
    def guide(self) -> Embedder:
        """The hasher whose embedding guides an alignment: this one if it has an embedding, or else the shipped one."""
        guide = self.hasher if isinstance(self.hasher, Embedder) else load_hasher().hasher
        assert isinstance(guide, Embedder)
        return guide

    def searcher(self, settings: SearchSettings | None = None) -> Searcher:
        """Make the search for these hashes."""
        return Searcher(self.space, self.generation.search, settings)

    def acceptance(self, settings: RerankSettings) -> Acceptance:
        """Give the rule by which this judge's verdicts are accepted."""
        threshold, generation = float(self.weights.about["threshold"]), self.generation
        return Acceptance.of(settings, threshold, generation.gives_e_values, generation.song_s)


def load_hasher(name: str | Path = "default") -> HasherFile:
    """Load a shipped hasher by name, or a file that `midimatch train` wrote."""
    if str(name).isalpha() and (shipped := _shipped(str(name))):
        return shipped
    path = paper_weights() if name == "paper" else Path(name)
    if name == "paper" and not path.is_file():
        raise InputError(
            "The published hasher's weights are too large to ship. "
            "Make them once with `midimatch train --preset paper --midi PATH`."
        )
    with naming(name):
        return HasherFile(read_weights_file(path), str(name))


def paper_weights() -> Path:
    """Give the place where `train --preset paper` writes, and `--hasher paper` reads."""
    return Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local/share") / "midimatch" / "paper.safetensors"


@cache
def _shipped(name: str) -> HasherFile | None:
    file = resources.files("midimatch_spark.generations") / "weights" / f"{name}.safetensors"
    return HasherFile(file.read_bytes(), name) if file.is_file() else None

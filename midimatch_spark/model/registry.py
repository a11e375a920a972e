"""A hasher's weights file with the parts that run it, and how one is found by name or path."""

import hashlib
import math
import os
from functools import cache, cached_property
from importlib import resources
from pathlib import Path

from midimatch_spark.errors import InputError, UnusableFile, naming
from midimatch_spark.hashing.hasher import Hasher
from midimatch_spark.hashing.space import HashSpace
from midimatch_spark.hashing.tower_hasher import KIND, RETIRED_KINDS, TowerHasher
from midimatch_spark.media.weights import parse_weights, read_weights_file
from midimatch_spark.reranking.acceptance import USUAL_E_VALUE, Acceptance
from midimatch_spark.reranking.judge import Judge
from midimatch_spark.reranking.odds import SONG_S
from midimatch_spark.reranking.stretch_judge import StretchJudge
from midimatch_spark.searching.searcher import Searcher
from midimatch_spark.settings import RerankSettings, SearchSettings

_PAPER = "paper"  # the kind of the published hasher, whose parts load from `published/` on first use


class HasherFile:
    """A hasher's weights file, whole, so that it can be broadcast and kept in a store. Its parts load on demand.

    It is a `reranking.judge.Matcher`, which is all that the packages below this one know of it.
    """

    def __init__(self, data: bytes, name: str) -> None:
        self.data = data
        self.name = name
        self.digest = digest_of(data)
        with naming(name):
            self.weights = parse_weights(data, "hasher")
            self.kind = self.weights.about.get("kind", "")
            if self.kind in RETIRED_KINDS:
                raise UnusableFile(
                    "a hasher of an earlier release. Convert it once with `midimatch train --start FILE --out NEW`, "
                    "which needs no data, and then use NEW."
                )
            if self.kind not in (KIND, _PAPER):
                raise UnusableFile(f"a hasher of an unknown kind, {self.kind!r}. Upgrade midimatch.")
        self.space = HashSpace.of(self.weights)
        self.synthesizes = self.kind == _PAPER  # matching then needs FluidSynth and a soundfont
        self.rough_resampling = self.kind == KIND  # the towers were trained to bear the quick way of resampling

    def __reduce__(self) -> tuple[type, tuple[bytes, str]]:
        return HasherFile, (self.data, self.name)

    @cached_property
    def hasher(self) -> Hasher:
        """The networks."""
        with naming(self.name):
            if self.kind == KIND:
                return TowerHasher(self.weights)
            from midimatch_spark.published.hasher import PaperHasher

            return PaperHasher(self.weights)

    @cached_property
    def judge(self) -> Judge:
        """The judge that was calibrated with them."""
        if isinstance(self.hasher, TowerHasher):
            with naming(self.name):
                return StretchJudge.of(self.hasher, self.weights)
        from midimatch_spark.published.judge import BeatJudge

        return BeatJudge()

    @property
    def guide(self) -> TowerHasher:
        """The hasher whose embedding guides an alignment: this one if it has an embedding, or else the shipped one."""
        return self.hasher if isinstance(self.hasher, TowerHasher) else load_hasher().guide

    def searcher(self, settings: SearchSettings | None = None) -> Searcher:
        """Make the search for these hashes."""
        if self.kind == KIND:
            return Searcher(self.space, settings)
        from midimatch_spark.published.search import LaneIndex

        return Searcher(self.space, settings, LaneIndex)

    def acceptance(self, settings: RerankSettings) -> Acceptance:
        """Give the rule for accepting. A user's `threshold` overrules a `max_e_value`, and that the q-values."""
        song_s = SONG_S if self.kind == KIND else math.inf
        usual = float(self.weights.about["threshold"])
        if settings.threshold is not None or self.kind != KIND:
            return Acceptance(usual if settings.threshold is None else settings.threshold, None, song_s)
        if settings.max_e_value is not None:
            return Acceptance(usual, settings.max_e_value, song_s)
        return Acceptance(usual, USUAL_E_VALUE, song_s, settings.max_q_value)


def digest_of(data: bytes) -> str:
    """Give the 16 hexadecimal digits by which a store knows a weights file."""
    return hashlib.sha256(data).hexdigest()[:16]


def load_hasher(name: str | Path = "default") -> HasherFile:
    """Load the shipped hasher, the published one as "paper", or a file that `midimatch train` wrote."""
    if str(name) == "default":
        return _shipped()
    path = paper_weights() if name == "paper" else Path(name)
    if name == "paper" and not path.is_file():
        raise InputError(
            "The published hasher's weights are too large to ship. "
            "Make them once with `midimatch train --preset paper --midi PATH`."
        )
    if str(name) in ("records", "renders") and not path.is_file():
        raise InputError(f"{name}: this hasher is no longer shipped. Leave the name out, and the default one is used.")
    with naming(name):
        return HasherFile(read_weights_file(path), str(name))


def paper_weights() -> Path:
    """Give the place where `train --preset paper` writes, and `--hasher paper` reads."""
    return Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local/share") / "midimatch" / "paper.safetensors"


@cache
def _shipped() -> HasherFile:
    return HasherFile((resources.files(__package__) / "weights/default.safetensors").read_bytes(), "default")

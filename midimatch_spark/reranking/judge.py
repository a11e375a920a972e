"""The re-rank's interface: judge a pair at the place where the search found it.

Each side is read once and then meets many others, so a judge has a step for either side and one for the pair.
"""

from typing import Any, NamedTuple, Protocol

from midimatch_spark.hashing.hasher import Hasher
from midimatch_spark.hashing.space import Hashed, HashSpace
from midimatch_spark.hashing.tower_hasher import TowerHasher
from midimatch_spark.media.midi import Midi
from midimatch_spark.media.weights import Weights
from midimatch_spark.reranking.acceptance import Acceptance
from midimatch_spark.searching.index import Place
from midimatch_spark.searching.searcher import Searcher
from midimatch_spark.settings import RerankSettings, SearchSettings

METHOD = 4  # raise it when a judge would say otherwise, so that stores are judged again


class Verdict(NamedTuple):
    """What a judge says of one pair. `log_odds` is the confidence on a scale that does not saturate.

    `p_value` is the share of wrong pairs that do as well, if the hasher has measured that. In a recording that has room
    for several songs, each of those is a pair.
    """

    confidence: float
    log_odds: float
    semitones: int
    midi_start_s: float
    midi_end_s: float
    audio_start_s: float
    audio_end_s: float
    parts_heard: list[str] | None = None
    parts_unheard: list[str] | None = None
    explained: float | None = None
    p_value: float | None = None


class Judge(Protocol):
    """Says how likely a pair is to be right. `embedding` is a file's `Hashed.embedding`, which may be empty."""

    finds_stretches: bool  # a verdict's span is all of the recording that matches, so nothing outside need be aligned

    def read_midi(self, midi: Midi | bytes, soundfont: str, embedding: bytes = b"") -> Any:
        """Prepare what `verdict` needs of a MIDI file, or of its bytes. It may put off work until a verdict asks."""

    def read_recording(self, features: bytes, embedding: bytes = b"") -> Any:
        """Prepare what `verdict` needs of a recording, from its stored features."""

    def verdict(self, midi: Any, recording: Any, place: Place) -> Verdict:
        """Judge one pair. The verdict depends on this pair alone."""

    def precheck(self, midi: Any, recording: Any, place: Place) -> float:
        """Estimate cheaply which share of near wrong pairs the verdict would beat. It is 1 if there is no telling."""

    def unverified(self, place: Place) -> Verdict:
        """Give the verdict of a candidate that is not `SearchPlan.is_worth_verifying`, from its place alone."""


class Matcher(Protocol):
    """A hasher with the search and the judge that were calibrated with it. `load_hasher` gives one."""

    name: str
    weights: Weights
    space: HashSpace

    @property
    def hasher(self) -> Hasher:
        """The networks."""

    @property
    def judge(self) -> Judge:
        """The judge."""

    @property
    def guide(self) -> TowerHasher:
        """The hasher whose embedding guides an alignment: this one if it has an embedding, or else the shipped one."""

    def searcher(self, settings: SearchSettings | None = None) -> Searcher:
        """Make the search for these hashes."""

    def acceptance(self, settings: RerankSettings) -> Acceptance:
        """Give the rule by which its verdicts are accepted."""


def verdict_if_promising(judge: Judge, midi: Any, recording: Any, place: Place, bar: float) -> Verdict:
    """Verify a pair, unless a precheck puts it under `bar`. A bar of 0 asks for no precheck."""
    if bar and judge.precheck(midi, recording, place) < bar:
        return judge.unverified(place)
    return judge.verdict(midi, recording, place)


def judge_hashed(file: Matcher, midi: Midi, recording: Hashed, soundfont: str = "") -> Verdict:
    """Say what `match` would of one pair, with no store and no cascade."""
    hashed = file.hasher.hash_midi(midi, soundfont)
    judge = file.judge
    sides = (
        judge.read_midi(midi, soundfont, hashed.embedding),
        judge.read_recording(recording.features, recording.embedding),
    )
    return judge.verdict(*sides, file.searcher().place(hashed, recording))

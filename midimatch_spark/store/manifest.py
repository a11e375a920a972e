"""What `midimatch.json` says about a store: its hasher, and how far each stage has come.

A *piece* is a folder of finished work under `_work`. It is kept for as long as the manifest names it, in any field.
To add a field, give it a default: that is its value in every store that was written before it.
"""

import json
import re
from dataclasses import asdict, dataclass, field, fields
from typing import Any, TypeVar

from midimatch_spark.sources.collection import Side

FORMAT = 1
State = TypeVar("State")


class NewerFormat(Exception):
    """A later release wrote the manifest. The argument is its format."""


@dataclass
class HasherName:
    name: str
    digest: str


@dataclass
class Batch:
    """A piece with a row for each file that was read, and the content of those that were new."""

    number: int
    piece: str


@dataclass
class Seal:
    """What a piece was written as: how many Parquet `files`, and on a local disk one `checksum` of them all."""

    files: int
    checksum: int | None = None


@dataclass
class KeptBlocks:
    """A piece with the search's blocks of the batches beyond `after`, up to `last`. `windows` is of recordings."""

    piece: str
    after: int
    last: int
    files: int
    windows: int

    def holds(self, batch: int) -> bool:
        """Tell whether the files of a batch are in these blocks."""
        return self.after < batch <= self.last


@dataclass
class StageState:
    """`counts` are of the whole store, and `seconds` are summed over all runs."""

    counts: dict[str, Any] = field(default_factory=dict)
    seconds: float = 0.0

    def add_time(self, elapsed_s: float) -> None:
        """Add one run's seconds to the stage's total."""
        self.seconds = round(self.seconds + elapsed_s, 1)


@dataclass
class TableState(StageState):
    """Of a stage whose table a later stage reads."""

    version: int = 0  # how many times the table has changed
    rewritten: int | None = None  # the last version that did more than add the rows of new files

    def only_grew_since(self, version: int) -> bool:
        """Tell whether all rows of an earlier version are still in the table, as they were."""
        return self.rewritten is not None and self.rewritten <= version


@dataclass
class HashState(TableState):
    batches: list[Batch] = field(default_factory=list)
    numbered: int = 0  # the last number that a batch was given
    files: str | None = None  # a piece that lists the files of the batches up to `folded`, less the changed and gone
    folded: int | None = None
    published: int = 0  # the last batch whose content is in the table
    pending: bool = False  # the table does not yet show all of the batches
    blocks: list[KeptBlocks] = field(default_factory=list)
    timeout_s: int | None = None  # under which the files were tried
    analyses: int | None = None  # how many rows of `recordings` are analyses, if any are
    missing: str | None = None  # a piece with each `file` of earlier runs that was not there at the last look
    unpacked: str | None = None  # a piece with the items of large archives, which wait to be hashed
    unpacked_from: int | None = None  # the `place` in it before which all are
    with_embeddings: list[int] = field(default_factory=list)  # batches of MIDI files that lose those after a re-rank


@dataclass
class SearchState(TableState):
    inputs: list[Any] | None = None  # the versions of both tables, and the settings; None while a search is under way
    key: list[Any] | None = None  # the settings that `rounds` depend on
    reached: dict[str, int] = field(default_factory=dict)  # for each group of MIDI files, its last batch of recordings
    rounds: list[str] = field(default_factory=list)  # pieces with each MIDI file's best of one round
    strong: float | None = None  # the distance up to which `rounds` have every pair
    chance_key: list[float] | None = None  # the settings that the MIDI files' kept blocks depend on
    method: int | None = None  # the `searching.plan.METHOD` that found `rounds`


@dataclass
class RerankState(StageState):
    inputs: list[Any] | None = None  # the version of `candidates`, and the settings; None while a re-rank is under way
    verdicts: list[str] = field(default_factory=list)  # pieces
    soundfont: str | None = None  # this and `timeout_s` are what the verdicts were reached with
    timeout_s: int | None = None
    rejects: str | None = None  # a piece with the MIDI files that could not be judged
    method: int | None = None  # the `reranking.judge.METHOD` that reached the verdicts
    tried: list[str] = field(default_factory=list)  # pieces with the verdicts of pairs that the search did not give
    kinships: list[str] = field(default_factory=list)  # pieces with the MIDI files that have been compared
    confirmed: list[str] = field(default_factory=list)  # pieces with the verdicts of pairs that only a person gave
    reviews_version: int = 0  # of the decisions that `matches` follows

    def judged(self) -> tuple[list[str], ...]:
        """Give each list of pieces that hold verdicts."""
        return self.verdicts, self.tried, self.confirmed


@dataclass
class ReviewsState:
    piece: str | None = None  # with all decisions. The table is its copy.
    version: int = 0  # how many times they have changed
    pending: bool = False  # the table does not yet show the piece
    curated_to: str | None = None  # the folder for the files of a curated `matches`, while they are being moved


@dataclass
class DerivedState:
    """Of a table that is made whole from `recordings`."""

    inputs: Any = None  # what it was last made from


@dataclass
class ExportState:
    pieces: list[str] = field(default_factory=list)  # with an alignment and a lead sheet for each pair
    tables: str | None = None  # a digest of what the tables of `export` were made from; None while they are written
    sides: dict[str, dict[str, str]] = field(default_factory=dict)  # by shares: each song's and recording's side


@dataclass
class SongsState:
    hasher: str | None = None  # the digest of the one that the sketches come from
    sketches: list[str] = field(default_factory=list)  # pieces
    links: list[str] = field(default_factory=list)  # pieces with the pairs of files that have been compared
    groups: str | None = None  # a piece with each file's song, as last worked out. It keeps the ids from run to run.
    inputs: str | None = None  # a digest of what `groups` was made from
    published: str | None = None  # `inputs`, when the table was last written


@dataclass
class MoveState:
    """Of a store that is on its way to another hasher. See `migrate`."""

    hasher: dict[str, str] | None = None  # the `HasherName` that it moves to; None unless a move is under way
    pieces: dict[str, str] = field(default_factory=dict)  # each batch's piece that has been hashed again, and the new
    switched: bool = False  # the batches are the new ones, and the tables are being made from them


@dataclass
class Manifest:
    """All that a store knows of itself.

    `settings` has the sections `search` and `rerank`, as those stages last ran. `rows` has the size of each table when
    it was written, and `files` the name and checksum of each of its files. `seals` is by piece. `given` has the
    settings that a user gave, by section.
    """

    hasher: HasherName
    hash_midi: HashState = field(default_factory=HashState)
    hash_audio: HashState = field(default_factory=HashState)
    search: SearchState = field(default_factory=SearchState)
    rerank: RerankState = field(default_factory=RerankState)
    reviews: ReviewsState = field(default_factory=ReviewsState)
    fingerprints: DerivedState = field(default_factory=DerivedState)
    duplicates: DerivedState = field(default_factory=DerivedState)
    export: ExportState = field(default_factory=ExportState)
    songs: SongsState = field(default_factory=SongsState)
    move: MoveState = field(default_factory=MoveState)
    settings: dict[str, dict[str, Any]] = field(default_factory=dict)
    rows: dict[str, int] = field(default_factory=dict)
    files: dict[str, dict[str, int | None]] = field(default_factory=dict)
    seals: dict[str, Seal] = field(default_factory=dict)
    given: dict[str, dict[str, Any]] | None = None

    def pieces(self) -> list[str]:
        """List the pieces that some stage needs."""
        return re.findall(r"_work/piece-\w+", repr(self._states()))

    def expected_rows(self, table: str) -> int | None:
        """Tell how many rows a table should have, if that is known. An older store has only its stages' counts."""
        counted = {
            "midis": None if self.hash_midi.pending else self.hash_midi.counts.get("hashed"),
            "recordings": None if self.hash_audio.pending else self.hash_audio.counts.get("hashed"),
            "candidates": self.search.counts.get("candidates") if self.search.inputs else None,
            "matches": self.rerank.counts.get("pairs") if self.rerank.inputs else None,
        }
        return self.rows.get(table, counted.get(table))

    def hashing(self, side: Side) -> HashState:
        """Give the state of `hash-midi` or of `hash-audio`."""
        return self.hash_midi if side == "midi" else self.hash_audio

    def stages(self) -> dict[str, StageState]:
        """Give the four stages of `match`, in order, by the names of their commands."""
        return {
            "hash-midi": self.hash_midi,
            "hash-audio": self.hash_audio,
            "search": self.search,
            "rerank": self.rerank,
        }

    def _states(self) -> dict[str, Any]:
        return self.stages() | {
            name: getattr(self, name) for name in ("reviews", "fingerprints", "duplicates", "export", "songs", "move")
        }

    def to_json(self) -> bytes:
        """Write the manifest as text. A stage that has not begun is left out, as is a field that is not set."""
        stages = {
            name: {key: value for key, value in asdict(state).items() if value is not None}
            for name, state in self._states().items()
            if state != type(state)()
        }
        document = {"format": FORMAT, "hasher": asdict(self.hasher), "stages": stages, "settings": self.settings}
        document |= {name: value for name in ("rows", "files") if (value := getattr(self, name))}
        if self.seals:
            document["seals"] = {piece: asdict(seal) for piece, seal in self.seals.items()}
        if self.given is not None:
            document["given"] = self.given
        return json.dumps(document, indent=1).encode()

    @classmethod
    def from_json(cls, data: bytes) -> "Manifest":
        """Read a manifest. Raises `NewerFormat`, or `ValueError` if the text is damaged."""
        try:
            document = json.loads(data)
            if document["format"] > FORMAT:
                raise NewerFormat(document["format"])
            manifest = cls(_of_fields(HasherName, document["hasher"]), settings=document.get("settings", {}))
            manifest.rows = dict(document.get("rows", {}))
            manifest.files = {table: dict(files) for table, files in document.get("files", {}).items()}
            manifest.seals = {piece: _of_fields(Seal, seal) for piece, seal in document.get("seals", {}).items()}
            manifest.given = document.get("given")
            for name, unset in manifest._states().items():
                state = _of_fields(type(unset), document.get("stages", {}).get(name, {}))
                if isinstance(state, HashState):
                    state.batches = [_of_fields(Batch, batch) for batch in state.batches]
                    state.blocks = [_of_fields(KeptBlocks, kept) for kept in state.blocks]
                setattr(manifest, name.replace("-", "_"), state)
        except (KeyError, TypeError, AttributeError) as error:
            raise ValueError(error) from None
        return manifest


def _of_fields(kind: type[State], values: Any) -> State:
    known = {one.name for one in fields(kind)}  # type: ignore[arg-type]
    return kind(**{name: value for name, value in values.items() if name in known})

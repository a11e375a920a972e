"""From a task's candidates to rows of `schemas.JUDGED`. It holds its MIDI files while the recordings go by."""

from typing import Any, NamedTuple

from midimatch_spark.errors import UnusableFile
from midimatch_spark.media.isolation import progressing
from midimatch_spark.model.registry import HasherFile
from midimatch_spark.reranking.judge import Verdict, verdict_if_promising
from midimatch_spark.searching.index import Place
from midimatch_spark.settings import Settings
from midimatch_spark.stages.child import isolated
from midimatch_spark.store.schemas import Row

_read: dict[str, Any] = {}  # in the child: the task's MIDI files as the judge has read them, by their ids


class Features(NamedTuple):
    """What a store keeps of a file for the judge. A MIDI file's features are its own bytes."""

    features: bytes
    embedding: bytes


class Candidate(NamedTuple):
    """One MIDI file's claim to a recording."""

    midi_id: str
    place: Place
    glance_bar: float

    @classmethod
    def of(cls, row: Row) -> "Candidate":
        """Read a row of `schemas.CASE`."""
        return cls(row["midi_id"], Place(*(row[name] for name in Place._fields)), row["glance_bar"])

    def row(self, audio_id: str, *, verify: bool) -> Row:
        """Give it as a row again."""
        orders = {"verify": verify, "glance_bar": self.glance_bar}
        return {"midi_id": self.midi_id, "audio_id": audio_id} | orders | self.place._asdict()


class Verifier:
    """A task's `midis`, by their ids, and the child process that judges them."""

    def __init__(self, hasher: HasherFile, settings: Settings) -> None:
        self.midis: dict[str, Features] = {}
        self._hasher = hasher
        self._soundfont = settings.rerank.soundfont
        self._child = isolated(hasher, settings.hash.timeout_s)
        self._sent: set[str] = set()
        self._failed: dict[str, str] = {}
        self.close()  # a task that failed may have left its files there

    def unverified(self, audio_id: str, candidate: Candidate) -> Row:
        """Give the row of a candidate that is not worth a look."""
        return candidate.row(audio_id, verify=False) | self._hasher.judge.unverified(candidate.place)._asdict()

    def verified(self, audio_id: str, recording: Features, candidates: list[Candidate]) -> list[Row]:
        """Give the rows of all candidates of one recording, each with a verdict or the `reason` why it has none."""
        outcomes = zip(candidates, self._outcomes(recording, candidates), strict=True)
        return [candidate.row(audio_id, verify=True) | outcome for candidate, outcome in outcomes]

    def close(self) -> None:
        """Free the child's memory."""
        self._child.call(_forget)

    def _outcomes(self, recording: Features, candidates: list[Candidate]) -> list[Row]:
        """A failure is laid at its MIDI file's door, and only once."""
        alive = [candidate for candidate in candidates if candidate.midi_id not in self._failed]
        try:
            verdicts = dict(zip(alive, self._verdicts(recording, alive), strict=True))
        except UnusableFile as error:
            if len(alive) > 1:
                return [self._outcomes(recording, [candidate])[0] for candidate in candidates]
            self._failed[alive[0].midi_id] = str(error)
            verdicts = {}
        return [
            verdicts[candidate]._asdict() if candidate in verdicts else {"reason": self._failed[candidate.midi_id]}
            for candidate in candidates
        ]

    def _verdicts(self, recording: Features, candidates: list[Candidate]) -> list[Verdict]:
        """A MIDI file is sent only once, unless the child has been started again and lacks it."""
        while candidates:
            new = {
                candidate.midi_id: self.midis[candidate.midi_id]
                for candidate in candidates
                if candidate.midi_id not in self._sent
            }
            if verdicts := self._child.call(_verdicts, recording, new, candidates, self._soundfont):
                self._sent |= set(new)
                return verdicts
            self._sent.clear()
        return []


def _verdicts(
    file: HasherFile, recording: Features, midis: dict[str, Features], candidates: list[Candidate], soundfont: str
) -> list[Verdict] | None:
    """None if a candidate's MIDI file is neither among `midis` nor has been read before."""
    if any(candidate.midi_id not in midis and candidate.midi_id not in _read for candidate in candidates):
        return None
    judge = file.judge
    verdicts = []
    audio = judge.read_recording(*recording)
    for midi_id, place, glance_bar in progressing(candidates):
        if midi_id not in _read:
            _read[midi_id] = judge.read_midi(midis[midi_id].features, soundfont, midis[midi_id].embedding)
        verdicts.append(verdict_if_promising(judge, _read[midi_id], audio, place, glance_bar))
    return verdicts


def _forget(file: HasherFile) -> None:
    _read.clear()

"""From a task's cases to rows of `schemas.JUDGED`. It holds its MIDI files while the recordings go by."""

from typing import Any, NamedTuple

from midimatch_spark.errors import UnusableFile
from midimatch_spark.generations.registry import HasherFile
from midimatch_spark.media.isolation import progressing
from midimatch_spark.media.midi import read_midi
from midimatch_spark.reranking.judge import Verdict, verdict_if_promising
from midimatch_spark.searching.index import Place
from midimatch_spark.settings import Settings
from midimatch_spark.store.schemas import Row
from midimatch_spark.tasks.child import isolated

_read: dict[str, Any] = {}  # in the child: the task's MIDI files as the judge has read them, by their ids


class Kept(NamedTuple):
    """What a store keeps of a file for the judge. A MIDI file's features are its own bytes."""

    features: bytes
    embedding: bytes


class Case(NamedTuple):
    """One MIDI file's claim to a recording."""

    midi_id: str
    place: Place
    glance_bar: float

    @classmethod
    def of(cls, row: Any) -> "Case":
        """Read a row of `schemas.CASE`, which has its columns as attributes."""
        place = Place(row.hash_distance, *(int(getattr(row, name)) for name in Place._fields[1:]))
        return cls(row.midi_id, place, row.glance_bar)

    def row(self, audio_id: str, *, verify: bool) -> Row:
        """Give it as a row again."""
        orders = {"verify": verify, "glance_bar": self.glance_bar}
        return {"midi_id": self.midi_id, "audio_id": audio_id} | orders | self.place._asdict()


class Docket:
    """A task's `midis`, by their ids, and the child process that judges them."""

    def __init__(self, hasher: HasherFile, settings: Settings) -> None:
        self.midis: dict[str, Kept] = {}
        self._hasher, self._soundfont = hasher, settings.rerank.soundfont
        self._child = isolated(hasher, settings.hash.timeout_s)
        self._sent, self._failed = set[str](), dict[str, str]()
        self.close()  # a task that failed may have left its files there

    def unverified(self, audio_id: str, case: Case) -> Row:
        """Give the row of a case that is not worth a look."""
        return case.row(audio_id, verify=False) | self._hasher.judge.unverified(case.place)._asdict()

    def verified(self, audio_id: str, recording: Kept, cases: list[Case]) -> list[Row]:
        """Give the rows of all cases of one recording, each with a verdict or with the `reason` why it has none."""
        outcomes = zip(cases, self._outcomes(recording, cases), strict=True)
        return [case.row(audio_id, verify=True) | outcome for case, outcome in outcomes]

    def close(self) -> None:
        """Free the child's memory."""
        self._child.call(_forget)

    def _outcomes(self, recording: Kept, cases: list[Case]) -> list[Row]:
        """A failure is laid at its MIDI file's door, and only once."""
        alive = [case for case in cases if case.midi_id not in self._failed]
        try:
            verdicts = dict(zip(alive, self._verdicts(recording, alive), strict=True))
        except UnusableFile as error:
            if len(alive) > 1:
                return [self._outcomes(recording, [case])[0] for case in cases]
            self._failed[alive[0].midi_id], verdicts = str(error), {}
        return [
            verdicts[case]._asdict() if case in verdicts else {"reason": self._failed[case.midi_id]} for case in cases
        ]

    def _verdicts(self, recording: Kept, cases: list[Case]) -> list[Verdict]:
        """A MIDI file is sent only once, unless the child has been started again and lacks it."""
        while cases:
            new = {case.midi_id: self.midis[case.midi_id] for case in cases if case.midi_id not in self._sent}
            if verdicts := self._child.call(_verdicts, recording, new, cases, self._soundfont):
                self._sent |= set(new)
                return verdicts
            self._sent.clear()
        return []


def _verdicts(
    file: HasherFile, recording: Kept, midis: dict[str, Kept], cases: list[Case], soundfont: str
) -> list[Verdict] | None:
    """None if a case's MIDI file is neither among `midis` nor has been read before."""
    if any(case.midi_id not in midis and case.midi_id not in _read for case in cases):
        return None
    judge, verdicts = file.judge, []
    heard = judge.read_recording(*recording)
    for midi_id, place, glance_bar in progressing(cases):
        if midi_id not in _read:
            _read[midi_id] = judge.read_midi(read_midi(midis[midi_id].features), soundfont, midis[midi_id].embedding)
        verdicts.append(verdict_if_promising(judge, _read[midi_id], heard, place, glance_bar))
    return verdicts


def _forget(file: HasherFile) -> None:
    _read.clear()

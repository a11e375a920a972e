"""Verify a stretch of a recording against a MIDI file: trace the coarse path, and weigh the evidence along it.

The judge goes through here, and so does its calibration.
"""

from functools import cached_property

import numpy as np

from midimatch_spark.hashing.frames import (
    Frames,
    centred,
    embedding_bytes,
    embedding_from,
    has_sound,
    in_key,
    mean_frame,
)
from midimatch_spark.hashing.grid import HASH_S
from midimatch_spark.hashing.space import NO_HASHES, Hashed
from midimatch_spark.hashing.tower_hasher import TowerHasher
from midimatch_spark.media.midi import Midi, read_midi
from midimatch_spark.reranking import coarse_path
from midimatch_spark.reranking.evidence import Evidence, clarity_of, weigh
from midimatch_spark.searching.index import Place

# The most that is followed around the search's place, in hashes: 12 minutes of a recording, and 16 of a MIDI file.
MOST_AUDIO_FRAMES = 3900
_MOST_MIDI_FRAMES = 5200
_BEFORE = 2.1  # windows of MIDI frames before a place's end that settle the tempo
_AFTER = 0.5
_SYMMETRIC = 0.8  # the share of the steps from note to note that a transposition must leave as they were


class MidiSide:
    """A MIDI file's notes, and what the judge makes of them when it first needs to. `stored` is `Hashed.embedding`.

    The notes are played `factor` times as fast as the file has them.
    """

    def __init__(self, hasher: TowerHasher, notes: np.ndarray, stored: bytes = b"", factor: float = 1.0) -> None:
        self.hasher = hasher
        self._notes = notes
        self.factor = factor
        self._stored = stored
        self._at_other_tempi: dict[float, MidiSide] = {}
        self._pooled: dict[int, np.ndarray] = {}

    @property
    def notes(self) -> np.ndarray:
        """Rows of `media.midi.NOTE`."""
        return self._notes

    @cached_property
    def embedding(self) -> np.ndarray:
        """Frames by values."""
        return embedding_from(self._stored) if self._stored else self.hasher.note_embedding(self.notes)

    @cached_property
    def centred(self) -> np.ndarray:
        """The embedding as `coarse_path.centred_similarity` takes it, made once for all the candidates."""
        return centred(self.embedding)

    @cached_property
    def voices(self) -> np.ndarray:
        """The number of pitched notes in each frame of the embedding."""
        is_pitched = ~self.notes["drum"]
        size = len(self.embedding)
        edges = (
            np.rint(self.notes[name][is_pitched] / HASH_S).astype(int).clip(0, size) for name in ("start_s", "end_s")
        )
        starts, ends = (np.bincount(edge, minlength=size + 1) for edge in edges)
        return np.maximum(np.cumsum(starts - ends), starts > 0)[:size]

    @cached_property
    def symmetries(self) -> list[int]:
        """The transpositions, from 1 to 11 semitones, under which the same pitch classes follow each other."""
        classes = self.notes["pitch"][~self.notes["drum"]] % 12
        steps = np.bincount(12 * classes[:-1] + classes[1:], minlength=144).reshape(12, 12)
        turned = (np.arange(12) + np.arange(12)[:, None]) % 12  # transpositions by pitch classes
        shared = np.minimum(steps[turned[:, :, None], turned[:, None, :]], steps).sum(axis=(1, 2))
        alike = np.flatnonzero(shared > _SYMMETRIC * shared[0])
        least = int(np.gcd.reduce([12, *alike]))
        return list(range(least, 12, least))

    def pooled(self, size: int) -> np.ndarray:
        """Give `centred` with each `size` frames averaged into one."""
        if size not in self._pooled:
            self._pooled[size] = pooled(self.centred, size)
        return self._pooled[size]

    def played_faster(self, factor: float) -> "MidiSide":
        """Give the same notes with every time divided by `factor`."""
        if factor not in self._at_other_tempi:
            notes = self.notes.copy()
            for name in ("start_s", "end_s", "release_s"):
                notes[name] /= factor
            self._at_other_tempi[factor] = MidiSide(self.hasher, notes, factor=self.factor * factor)
        return self._at_other_tempi[factor]


class MidiFile(MidiSide):
    """The side of a `whole` file. Its bytes are parsed only if the notes are needed, so not for a precheck."""

    def __init__(self, hasher: TowerHasher, file: Midi | bytes, stored: bytes = b"") -> None:
        super().__init__(hasher, np.zeros(0), stored)
        self._file = file

    @cached_property
    def whole(self) -> Midi:
        """Raises `UnusableFile` if the bytes cannot be read."""
        return read_midi(self._file) if isinstance(self._file, bytes) else self._file

    @property
    def notes(self) -> np.ndarray:
        return self.whole.notes

    @cached_property
    def embedding(self) -> np.ndarray:
        """It is rounded as a stored one is, so that a verdict is the same whether or not the store still has that."""
        return embedding_from(self._stored or embedding_bytes(self.hasher.note_embedding(self.notes)))


class RecordingSide:
    """A recording's stored features, and what the judge makes of them. `stored` is `Hashed.embedding`."""

    def __init__(self, hasher: TowerHasher, features: bytes, stored: bytes = b"") -> None:
        self.hasher = hasher
        self.features = features
        self._stored = stored
        self._pooled: dict[tuple[int, int, int], tuple[np.ndarray, np.ndarray]] = {}

    @cached_property
    def frames(self) -> Frames | None:
        """The sound. An analysis has none."""
        return Frames.from_bytes(self.features) if self.features and has_sound(self.features) else None

    @cached_property
    def embedding(self) -> np.ndarray:
        """Frames by values."""
        if self.frames:
            return self.frames.embedding
        return self.hasher.recording_embedding(Hashed(0, NO_HASHES, features=self.features, embedding=self._stored))

    def pooled(self, start: int, stop: int, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Give some of the embedding with each `size` frames averaged into one, and the mean of those."""
        if (start, stop, size) not in self._pooled:
            frames = pooled(self.embedding[start:stop], size)
            self._pooled[start, stop, size] = frames, mean_frame(frames)
        return self._pooled[start, stop, size]

    def clarity(self, rows: slice) -> float:
        """Measure how far the spectral peaks of some frames stand out. It is 0 for an analysis."""
        return clarity_of(self.frames.levels[rows]) if self.frames else 0.0


class Verification:
    """The coarse path through some `rows` of a recording, which hold the search's place.

    `path`, both embeddings and `similarity` count from the starts of `rows` and of `columns`. The path has no
    passages if no second of the recording follows the MIDI file. A `wider` one of the same place, whose rows hold
    these, saves finding the tempo and the similarity again.
    """

    similarity: np.ndarray
    path: coarse_path.CoarsePath

    def __init__(
        self, midi: MidiSide, recording: RecordingSide, place: Place, rows: slice, wider: "Verification | None" = None
    ) -> None:
        self.midi = midi
        self.rows = rows
        self.columns = around_place(midi, place)
        # Turning the recording back to the MIDI file's key is less work than the other way round.
        self.audio_embedding = in_key(recording.embedding[rows], -place.semitones)
        self.midi_embedding = midi.embedding[self.columns]
        self.mean: np.ndarray = mean_frame(self.audio_embedding)
        if wider:
            own = wider.similarity[rows.start - wider.rows.start : rows.stop - wider.rows.start]
            self.similarity = own + midi.centred[self.columns] @ (wider.mean - self.mean)
            tempo = wider.path.tempo
        else:
            self.similarity = (self.audio_embedding - self.mean) @ midi.centred[self.columns].T
            window = self.similarity[place.audio_start - rows.start :][: place.audio_length]
            near = near_the_place(place.midi_end - self.columns.start, len(window))
            tempo = coarse_path.find_tempo(window[:, near])
        self.path = coarse_path.trace(self.similarity, tempo)
        self.fits = [self.similarity[passage.rows, passage.columns] for passage in self.path.passages]

    def evidence(self, clarity: float) -> Evidence:
        """Weigh a path that has passages."""
        return weigh(self.path, self.audio_embedding, self.midi_embedding, self.midi.voices[self.columns], clarity)

    def matched_frames(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the recording's frames that fit, and the MIDI frame of each, less chance passages beside the match."""
        best = max(self.fits, key=np.sum).mean()
        passages = zip(self.path.passages, self.fits, strict=True)
        kept = [passage for passage, fits in passages if fits.mean() >= min(best / 2, best)]
        rows, columns = self.path._replace(passages=kept).frames()
        return rows + self.rows.start, columns + self.columns.start


def around_place(midi: MidiSide, place: Place) -> slice:
    """Choose the MIDI frames that are followed: all of them, unless the file is very long."""
    return around(place.midi_end, _MOST_MIDI_FRAMES, len(midi.embedding))


def near_the_place(end: int, length: int) -> slice:
    """Choose the MIDI frames that a window of some `length` may have matched at any tempo, if it ended on `end`."""
    return slice(max(end - int(_BEFORE * length), 0), end + int(_AFTER * length) + 1)


def pooled(frames: np.ndarray, size: int) -> np.ndarray:
    """Average each `size` frames into one, and leave out those that are left over."""
    stop = len(frames) // size * size
    return np.full(size, 1 / size, np.float32) @ frames[:stop].reshape(-1, size, frames.shape[1])


def around(middle: int, most: int, frames: int) -> slice:
    """Choose `most` of so many frames, as evenly around `middle` as their ends allow."""
    start = min(max(middle - most // 2, 0), max(frames - most, 0))
    return slice(start, min(start + most, frames))

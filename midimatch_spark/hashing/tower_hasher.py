"""The hasher of three towers: one for notes, one for audio and one for analyses, all into one hash space."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from midimatch_spark.errors import UnusableFile
from midimatch_spark.features import cqt
from midimatch_spark.features.score import score_frames
from midimatch_spark.features.segments import segment_frames
from midimatch_spark.hashing.descriptors import Describer, Source
from midimatch_spark.hashing.forward import AnalysisTower, AudioTower, NoteTower, TowerShape
from midimatch_spark.hashing.frames import Frames, embedding_bytes, embedding_from, has_sound
from midimatch_spark.hashing.grid import CQT_FRAMES, HASH_S, ROLL_FRAME_S, ROLL_FRAMES
from midimatch_spark.hashing.hasher import pack_bits
from midimatch_spark.hashing.space import Hashed
from midimatch_spark.media.analysis import Analysis
from midimatch_spark.media.midi import Midi
from midimatch_spark.media.weights import Weights

KIND = "textured"  # what its weights files call it
RETIRED_KINDS = ("rotating", "towers")  # of earlier releases' files, which `training.conversion` turns into this kind
_MISFIT = "its arrays do not fit the network that it names"
Shapes = Mapping[str, TowerShape]  # of the towers "audio", "midi" and "analysis"


class Encoded(NamedTuple):
    """What a tower makes of one file. `embedding` has a row of unit length for each of `hashes`.

    `detail` is there only if it was asked for; see `Tower.outputs`.
    """

    hashes: np.ndarray
    coarse: np.ndarray
    embedding: np.ndarray
    detail: np.ndarray = np.zeros((0, 0), np.float32)

    @classmethod
    def of(cls, fine: np.ndarray, coarse: np.ndarray, *reals: np.ndarray) -> "Encoded":
        """Pack a tower's outputs."""
        return cls(pack_bits(fine), pack_bits(coarse), *(values.reshape(len(values), -1) for values in reals))


class TowerHasher:
    """A `Hasher`. A recording's `features` are its `Frames`, and an analysis's are the `Analysis` itself.

    An embedding is frames of `grid.HASH_S` by values, and the dot product of two frames is their similarity.
    """

    def __init__(self, weights: Weights) -> None:
        """Raises `UnusableFile` if the arrays do not fit the shapes that the file states."""
        shapes = shapes_of(weights)
        try:
            self.describer = Describer.of(weights)
            self.audio = AudioTower(weights.under("network.audio."), shapes["audio"])
            self.midi = NoteTower(weights.under("network.midi."), shapes["midi"])
            self.analysis = AnalysisTower(weights.under("network.analysis."), shapes["analysis"])
        except (KeyError, ValueError):
            raise UnusableFile(_MISFIT) from None

    def hash_midi(self, midi: Midi, soundfont: str = "") -> Hashed:
        return self.hashed(self.encode_notes(midi.notes), Source.NOTES, midi.duration_s)

    def hash_audio(self, blocks: Iterable[np.ndarray]) -> Hashed:
        magnitudes, duration_s = cqt.tuned_cqt(blocks)
        return self.hash_cqt(magnitudes)._replace(duration_s=duration_s)

    def hash_cqt(self, magnitudes: np.ndarray) -> Hashed:
        """Hash a recording from its CQT, frames by bins."""
        levels = cqt.log_levels(magnitudes)
        encoded = self.encode_levels(levels)
        features = Frames(cqt.pool(levels, CQT_FRAMES), encoded.embedding).to_bytes()
        return self.hashed(encoded, Source.AUDIO, len(levels) * cqt.FRAME_S, features)

    def hash_analysis(self, analysis: Analysis) -> Hashed:
        features = analysis.to_bytes()
        as_stored = Analysis.from_bytes(features)  # so that the re-rank sees what the search did
        return self.hashed(
            self.encode_segments(segment_frames(as_stored)), Source.ANALYSIS, analysis.duration_s, features
        )

    def hashed(self, encoded: Encoded, source: Source, duration_s: float = 0.0, features: bytes = b"") -> Hashed:
        """Put a tower's outputs as a store keeps it. The features of audio hold its embedding already."""
        embedding = b"" if source is Source.AUDIO else embedding_bytes(encoded.embedding)
        hashed = Hashed(duration_s, encoded.hashes, encoded.coarse, features=features, embedding=embedding)
        if not self.describer:
            return hashed
        return hashed._replace(descriptors=self.describer.describe(encoded.embedding, source))

    def level_hashes(self, levels: np.ndarray) -> np.ndarray:
        """Give the fine hashes of some `cqt.log_levels`."""
        return self.encode_levels(levels).hashes

    def note_embedding(self, notes: np.ndarray) -> np.ndarray:
        """Embed notes, drums included, in the key that they are given in."""
        return self.encode_notes(notes).embedding

    def recording_embedding(self, recording: Hashed) -> np.ndarray:
        """Give the embedding of what `hash_audio` or `hash_analysis` gave."""
        if recording.embedding:
            return embedding_from(recording.embedding)
        if has_sound(recording.features):
            return Frames.from_bytes(recording.features).embedding
        return self.encode_segments(segment_frames(Analysis.from_bytes(recording.features))).embedding

    def encode_notes(self, notes: np.ndarray, *, detailed: bool = False) -> Encoded:
        """Run the note tower. It reads from the first note's pitch, so every key gives the very same numbers."""
        root = int(notes["pitch"][np.argmin(notes["drum"])])
        frames = (int(notes["end_s"].max() / HASH_S) + 1) * ROLL_FRAMES
        outputs = self.midi.outputs(score_frames(notes, ROLL_FRAME_S, frames, root=root), detailed=detailed)
        return Encoded.of(*(np.roll(output, root, axis=1) for output in outputs))

    def encode_levels(self, levels: np.ndarray, *, detailed: bool = False) -> Encoded:
        """Run the audio tower on `cqt.log_levels`."""
        return Encoded.of(*self.audio.outputs(levels, detailed=detailed))

    def encode_segments(self, frames: np.ndarray, *, detailed: bool = False) -> Encoded:
        """Run the analysis tower on `segment_frames`."""
        return Encoded.of(*self.analysis.outputs(frames, detailed=detailed))


def shapes_of(weights: Weights) -> Shapes:
    """Read the shapes that a hasher's file states. Raises `UnusableFile` if it states none."""
    try:
        return {name: TowerShape(**shape) for name, shape in weights.about["towers"].items()}
    except (KeyError, TypeError, AttributeError):
        raise UnusableFile(_MISFIT) from None

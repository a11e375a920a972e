"""What the hasher learns from: a stretch of sound, and the scores that go with it.

Sound is kept as the CQT of each stem, so that every training step can mix it anew.
"""

import io
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from midimatch_spark.alignment.aligner import transposed
from midimatch_spark.dtw.dense import warping_path
from midimatch_spark.features import cqt
from midimatch_spark.features.roll import SOUNDING, piano_roll
from midimatch_spark.features.segments import segment_frames
from midimatch_spark.media.analysis import Analysis
from midimatch_spark.media.audio import RATE
from midimatch_spark.media.midi import Midi
from midimatch_spark.rendering.performance import Take, roles

EXCERPT_S = 32.0
SPARE_BINS = 6  # below the usual lowest, for changing the key
WHOLE = -1  # the role of a real recording, which has no stems
ANALYSIS = -2  # the role of a real analysis, whose one stem is its `segment_frames`
_LONGEST_S = 600  # of a real recording
_MOST_VERSIONS = 3  # of one song: more songs teach more than more versions do
_SAME_SONG = 0.55  # mean centred chroma similarity along the path of two transcriptions


@dataclass
class Score:
    """Notes in the key of the sound, their roles, and the score's time at each CQT frame.

    The score of a real pair has no times, and is in its own key, until `training.aligning` has found both.
    `semitones` is then how far it moved the notes.
    """

    notes: np.ndarray
    roles: np.ndarray
    times_s: np.ndarray
    semitones: int = 0


@dataclass
class Example:
    """`stems` is stems by frames by bins. The first score is the one played; others are other people's versions.

    An example with no score is unrelated music: a wrong recording, and something to mix underneath.
    """

    song: str
    stems: np.ndarray
    roles: np.ndarray
    scores: list[Score] = field(default_factory=list)

    @property
    def is_real(self) -> bool:
        """Whether it is a recording or an analysis, and no render."""
        return bool(self.roles[0] < 0)

    @property
    def is_analysis(self) -> bool:
        """Whether its one stem is `segment_frames`."""
        return bool(self.roles[0] == ANALYSIS)

    def as_recorded(self) -> np.ndarray:
        """Give a real example's CQT magnitudes in its own key, or its `segment_frames`."""
        return self.stems[0, :, 0 if self.is_analysis else SPARE_BINS :].astype(np.float32)

    def to_bytes(self) -> bytes:
        """Pack it as arrays, with no pickle."""
        arrays = {f"{name}{n}": value for n, score in enumerate(self.scores) for name, value in vars(score).items()}
        file = io.BytesIO()
        np.savez(file, song=self.song, stems=self.stems, roles=self.roles, **arrays)
        return file.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes) -> "Example":
        """Unpack what `to_bytes` gave."""
        with np.load(io.BytesIO(data), allow_pickle=False) as saved:
            count = sum(name.startswith("notes") for name in saved.files)
            scores = [Score(*(saved[f"{name}{n}"] for name in ("notes", "roles", "times_s"))) for n in range(count)]
            return cls(str(saved["song"]), saved["stems"], saved["roles"], scores)


def rendered_examples(
    song: str, versions: Sequence[Midi], soundfonts: Sequence[str], rng: np.random.Generator
) -> list[Example]:
    """Render a performance of each version of one song, with the other versions as further scores."""
    examples = []
    versions = versions[:_MOST_VERSIONS]
    for midi in versions:
        others = [found for other in versions if other is not midi and (found := _against(midi, other))]
        if example := _render(song, midi, soundfonts, rng):
            played_s = example.scores[0].times_s
            for notes, mine_s, theirs_s in others:
                if mine_s[0] - 2 <= played_s[0] and played_s[-1] <= mine_s[-1] + 2:
                    times_s = np.interp(played_s, mine_s, theirs_s)
                    if _steady(times_s):
                        example.scores.append(Score(notes, roles(notes), times_s))
            examples.append(example)
    return examples


def real_example(song: str, recording: np.ndarray | Analysis, midi: Midi | None) -> Example:
    """Make an example of samples or an analysis, with its MIDI file if it has one. The two are not aligned yet."""
    if isinstance(recording, Analysis):
        stems = segment_frames(recording)[None, : int(_LONGEST_S / cqt.FRAME_S)].astype(np.float16)
        role = ANALYSIS
    else:
        samples = recording[: _LONGEST_S * RATE]
        stems = _compact(_stem_cqt(samples, cqt.estimate_tuning(samples))[None])
        role = WHOLE
    return Example(song, stems, np.array([role]), [Score(midi.notes, roles(midi.notes), np.zeros(0))] if midi else [])


def _render(song: str, midi: Midi, soundfonts: Sequence[str], rng: np.random.Generator) -> Example | None:
    take = Take(midi, EXCERPT_S, rng)
    if not take.usable:
        return None
    tuning = rng.normal(0, 0.12)
    stems = [_stem_cqt(samples, tuning + rng.normal(0, 0.05)) for samples in take.stems(soundfonts, rng)]
    times_s = take.start_s + np.arange(len(stems[0])) * cqt.FRAME_S / take.stretch
    score = Score(midi.notes, take.roles, times_s)
    return Example(song, _compact(np.stack(stems)), take.present, [score])


def _stem_cqt(samples: np.ndarray, tuning: float) -> np.ndarray:
    return cqt.cqt(samples, lowest=cqt.LOWEST - SPARE_BINS, bins=cqt.BINS + SPARE_BINS, tuning=tuning)


def _compact(stems: np.ndarray) -> np.ndarray:
    """Each stem at unit power, in half precision."""
    return (stems / (np.sqrt(np.mean(stems**2, axis=(1, 2), keepdims=True)) + 1e-9)).astype(np.float16)


def _against(midi: Midi, other: Midi) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The other transcription's notes in this one's key, and times that correspond. None if they do not align."""
    frame_s = 0.15
    stretch = 1.0
    if max(midi.duration_s, other.duration_s) > 900:
        return None

    def chroma(version: Midi) -> np.ndarray:
        sounding = piano_roll(version.pitched, frame_s * stretch, int(version.duration_s / frame_s))[..., SOUNDING]
        folded = np.sqrt(cqt.fold_octaves(sounding))
        return cqt.unit_rows(folded - folded.mean(axis=1, keepdims=True))

    mine = chroma(midi)
    theirs = chroma(other)
    best = None
    for shift in sorted(range(-5, 7), key=lambda shift: -mine.mean(0) @ np.roll(theirs.mean(0), shift))[:3]:
        similarity = mine @ np.roll(theirs, shift, axis=1).T
        path = warping_path(1 - similarity, gully=0.8, penalty=0.4)
        fit = similarity[path.rows, path.columns].mean()
        if fit > (best[0] if best else _SAME_SONG):
            best = fit, shift, path
    if best is None:
        return None
    _, shift, path = best
    notes = transposed(other.notes, shift)
    mine_s, theirs_s = (cqt.moving_mean((index + 0.5) * frame_s, 9) for index in (path.rows, path.columns))
    return notes, mine_s, theirs_s


def _steady(times_s: np.ndarray) -> bool:
    """Whether a time map keeps near one tempo, with no jump and no standstill."""
    advances = np.diff(times_s[::48])
    return bool(advances.min() > 0.6 * np.median(advances) and advances.max() < 1.6 * np.median(advances))

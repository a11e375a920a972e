"""The MIDI files and the recordings that the judge is calibrated on.

Beside real ones there are renders, lone melodies and drum parts. Drones, noise and a repeated chord are on both sides.
Solo pieces also meet a variation.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from midimatch_spark.features import cqt
from midimatch_spark.hashing.descriptors import Source
from midimatch_spark.hashing.grid import CQT_FRAMES
from midimatch_spark.hashing.space import CLIP_WINDOWS, Hashed
from midimatch_spark.hashing.tower_hasher import TowerHasher
from midimatch_spark.media.midi import make_notes
from midimatch_spark.media.synthesis import synthesize
from midimatch_spark.rendering.imitation import imitate_analysis
from midimatch_spark.rendering.performance import MELODY, roles
from midimatch_spark.rendering.variations import performed, variations
from midimatch_spark.reranking.odds import Medium
from midimatch_spark.searching.searcher import Searcher
from midimatch_spark.training.augmentation import Augmenter
from midimatch_spark.training.examples import Example
from midimatch_spark.training.loop import counting
from midimatch_spark.training.reference import CLIP_FRAMES, WINDOW, clip_of

_FEWEST_IN_A_TUNE = 150  # notes; a part with fewer is a solo or a fill
_FEW_PARTS = 3
_EXACT_CLIPS = 5
_CLIP_S = 30.0
_CUTS = 3  # clips from each whole recording
_PLAIN = 0.5  # of the rendered clips. Against a clean one, the same chords look far more like a match.


class Group(NamedTuple):
    """Recordings in which chance behaves alike."""

    medium: Medium
    is_long: bool
    is_real: bool


@dataclass(eq=False)
class Target:
    """A recording, hashed and with its profile."""

    song: str
    hashed: Hashed
    group: Group


@dataclass(eq=False)
class Query:
    """Notes, the recordings that go with them, and `rivals`: wrong ones that were made to be near."""

    song: str
    kind: str
    notes: np.ndarray
    hashed: Hashed
    own: Sequence[Target] = ()
    rivals: Sequence[Target] = ()


class Corpus:
    """Makes targets and queries from examples."""

    def __init__(self, hasher: TowerHasher, searcher: Searcher, rng: np.random.Generator, imitated: float = 0) -> None:
        self._imitated = imitated
        self.hasher = hasher
        self.searcher = searcher
        self.rng = rng
        self._known: dict[bytes, list[Target]] = {}

    def query(
        self, song: str, kind: str, notes: np.ndarray, own: Sequence[Target] = (), rivals: Sequence[Target] = ()
    ) -> Query:
        """Hash some notes."""
        return Query(song, kind, notes, self.hasher.hashed(self.hasher.encode_notes(notes), Source.NOTES), own, rivals)

    def target(self, song: str, magnitudes: np.ndarray, *, is_real: bool = False) -> Target:
        """Hash some CQT magnitudes. The share `imitated` of the renders become analyses."""
        if self._imitated and not is_real and self.rng.random() < self._imitated:
            hashed = self.hasher.hash_analysis(imitate_analysis(magnitudes, self.rng))
            return self._target(song, hashed, Medium.ANALYSIS, False)
        return self._target(song, self.hasher.hash_cqt(magnitudes), Medium.AUDIO, is_real)

    def _target(self, song: str, hashed: Hashed, medium: Medium, is_real: bool) -> Target:
        group = Group(medium, len(hashed.hashes) > CLIP_WINDOWS * WINDOW, is_real)
        return Target(song, self.searcher.with_profiles([hashed])[0], group)

    def real_targets(self, example: Example) -> list[Target]:
        """Hash a real example whole, and clips of it if it is long. Examples of one recording share their targets."""
        name = example.stems[0, ::50].tobytes()
        sound = example.as_recorded()
        if name in self._known:
            return self._known[name]
        if example.is_analysis:
            hashed = self.hasher.hashed(self.hasher.encode_segments(sound), Source.ANALYSIS)
            targets = [self._target(example.song, hashed, Medium.ANALYSIS, True)]
        else:
            cuts = min(len(sound) // CLIP_FRAMES - 1, _CUTS)
            starts = [(len(sound) - CLIP_FRAMES) * (2 * n + 1) // (2 * cuts) for n in range(cuts)]
            parts = [sound, *(sound[start : start + CLIP_FRAMES] for start in starts)]
            targets = [self.target(example.song, part, is_real=True) for part in parts]
        return self._known.setdefault(name, targets)

    def real_queries(self, examples: Sequence[Example]) -> Iterator[Query]:
        """Make one for each MIDI file of the real pairs, with all of its recordings."""
        queries: dict[bytes, Query] = {}
        for example in counting([one for one in examples if one.is_real and one.scores], "Hashing real pairs"):
            notes = example.scores[0].notes
            query = queries.get(notes.tobytes()) or self.query(example.song, "real", notes)
            queries[notes.tobytes()] = query
            query.own = [*query.own, *self.real_targets(example)]
        return iter(queries.values())

    def melody_queries(self, queries: Sequence[Query]) -> Iterator[Query]:
        """Make queries of the tunes of some."""
        for query in queries:
            tune = query.notes[roles(query.notes) == MELODY]
            if len(tune) >= _FEWEST_IN_A_TUNE:
                yield self.query(query.song, "melody", tune, query.own)

    def drum_queries(self, queries: Sequence[Query]) -> Iterator[Query]:
        """Make queries of the drums of some, with a few of their pitched notes. These go with no recording."""
        for query in queries:
            drum = query.notes["drum"]
            rng = self.rng
            if min(np.count_nonzero(drum), np.count_nonzero(~drum)) >= _FEWEST_IN_A_TUNE:
                pitched = np.flatnonzero(~drum)
                count = int(np.exp(rng.uniform(np.log(4), np.log(_FEWEST_IN_A_TUNE))))
                together = pitched[rng.integers(len(pitched) - count + 1) :][:count]
                kept = drum.copy()
                kept[together if rng.random() < 0.5 else rng.choice(pitched, count)] = True
                yield self.query(query.song, "drums", query.notes[kept])

    def rendered_queries(self, renders: Sequence[Example], count: int) -> Iterator[Query]:
        """Mix renders, each with another person's transcription, an amateurish one or the exact. Some are short."""
        augmenter = Augmenter(renders, self.rng)
        rng = self.rng
        for n in counting(range(count if renders else 0), "Mixing rendered pairs"):
            example = augmenter.renders.draw(rng)
            short = rng.random()
            frames = int(rng.uniform(0.2, 1) * CLIP_FRAMES) if short < 0.12 else CLIP_FRAMES
            magnitudes, notes, times_s, kind = augmenter.pair(example, frames, margin_s=60, plain=n % 6 == 5)
            if short > 0.9:
                notes = notes[(notes["start_s"] > times_s[0]) & (notes["end_s"] < times_s[0] + rng.uniform(6, 25))]
            if np.count_nonzero(~notes["drum"]) < 8:
                continue
            # A render has a tempo of its own. Real transcriptions are more often at the record's.
            stretch = rng.choice(
                [len(times_s) * cqt.FRAME_S / np.ptp(times_s), 1, 2 ** rng.uniform(-0.7, 0.7)], p=[0.3, 0.55, 0.15]
            )
            first_s = notes["start_s"].min()
            for name in ("start_s", "end_s", "release_s"):
                notes[name] = (notes[name] - first_s) * stretch
            yield self.query(example.song, kind, notes, [self.target(example.song, magnitudes)])

    def solo_queries(self, renders: Sequence[Example], count: int, soundfonts: Sequence[str]) -> Iterator[Query]:
        """Make solo pieces on the songs' chords, played with rubato, each with a variation as its rival."""
        for n in counting(self.rng.permutation(len(renders))[:count].tolist(), "Rendering solo pieces"):
            song = renders[n].song
            notes = renders[n].scores[0].notes
            pieces = variations(notes[~notes["drum"]], self.rng)
            own, rival = (self.target(song, performed(one, soundfonts, self.rng)) for one in pieces)
            yield self.query(song, "solo piece", pieces[0], [own], [rival])

    def exact_queries(self, renders: Sequence[Example], count: int, soundfont: str) -> Iterator[Query]:
        """Render arrangements of few parts as they are written. Their sound alone makes them all alike."""
        sparse = [one for one in renders if len(np.unique(one.scores[0].notes["part"])) <= _FEW_PARTS][:count]
        for example in counting(sparse, "Rendering as written"):
            notes = example.scores[0].notes
            starts_s = np.arange(0, max(notes["end_s"].max() - _CLIP_S, 1), _CLIP_S)[:_EXACT_CLIPS]
            sounds = (synthesize(notes, start_s=at_s, end_s=at_s + _CLIP_S, soundfont=soundfont) for at_s in starts_s)
            clips = [self.target(example.song, cqt.cqt(sound)) for sound in sounds if sound.any()]
            yield self.query(example.song, "exact", notes, clips)

    def dull_query(self) -> Query:
        """Make one, two or four chords, over and over."""
        beat_s = self.rng.uniform(0.25, 1.0)
        strokes = np.arange(160)
        roots = self.rng.choice([48, 53, 55, 57], self.rng.choice([1, 2, 4]), replace=False)
        root = roots[strokes // 4 % len(roots)]
        voices = (root - 12, root, root + np.where(root == 57, 3, 4), root + 7)
        notes = np.concatenate([make_notes(strokes * beat_s, (strokes + 0.9) * beat_s, pitch) for pitch in voices])
        return self.query("", "dull", notes)

    def rendered_targets(self, renders: Sequence[Example], count: int) -> Iterator[Target]:
        """Mix rendered clips. Now and then one is cut short, or is a drone, one repeated chord, or noise."""
        augmenter = Augmenter(renders, self.rng)
        rng = self.rng
        for _ in counting(range(count if renders else 0), "Mixing rendered clips"):
            example = augmenter.renders.draw(rng)
            choice = rng.random()
            sound = clip_of(example, augmenter, plain=rng.random() < _PLAIN)
            if choice < 0.15:
                sound = sound[: int(rng.uniform(0.1, 0.8) * CLIP_FRAMES)]
            elif choice < 0.2:
                loop = np.arange(CLIP_FRAMES) % rng.integers(1, 6 * CQT_FRAMES)
                sound = sound.take(loop + len(sound) // 2, axis=0, mode="wrap")
            elif choice < 0.21:
                sound = rng.rayleigh(size=(CLIP_FRAMES, cqt.BINS)).astype(np.float32)
            yield self.target(example.song, sound)

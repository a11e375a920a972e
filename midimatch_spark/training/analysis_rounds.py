"""Train the tower for analyses alone, against the note tower as it is.

The hashes of MIDI files and of audio then stay what they were. Each MIDI file is encoded once and not at every step, so
a step is several times as quick, and more passages can serve as wrong ones at no cost.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from midimatch_spark.dtw.coded import bits_of
from midimatch_spark.errors import InputError
from midimatch_spark.features.segments import segment_frames
from midimatch_spark.hashing.grid import BITS, COARSE_FRAMES, CQT_FRAMES, EMBEDDING, HASH_S, PHASES
from midimatch_spark.hashing.tower_hasher import Encoded, TowerHasher
from midimatch_spark.rendering.imitation import imitate_analysis
from midimatch_spark.training.aligning import aligned_stretches
from midimatch_spark.training.augmentation import Augmenter, Pool
from midimatch_spark.training.contrastive import FRAMES, Term, bits_with_gradient, filled, pick_out
from midimatch_spark.training.examples import Example
from midimatch_spark.training.layers import low_precision
from midimatch_spark.training.loop import counting, tell
from midimatch_spark.training.rounds import ROUNDS, Run, fit_round
from midimatch_spark.training.towers import AnalysisTower, Towers

_IMITATED = 0.2  # of the excerpts. They come from real audio, and keep the tower from leaning on the texture alone.
_WRONG_PASSAGES = 3  # for each excerpt
_CHECKED_BATCHES = 30


class _Batch(NamedTuple):
    """`frames` are of analyses. Each of the others has their notes, frame for frame, and then wrong passages."""

    frames: Tensor
    fine: Tensor
    coarse: Tensor
    embedding: Tensor
    detail: Tensor


class _Stretches:
    """The stretches of real pairs that fit, with what the note tower made of each one's MIDI file."""

    def __init__(self) -> None:
        self.examples: list[Example] = []
        self.encoded: dict[int, tuple[Encoded, int]] = {}  # and the transposition, by the `id` of the example

    def add(self, pair: Example, hasher: TowerHasher, encoded: Encoded) -> None:
        for stretch in aligned_stretches(pair, hasher, encoded):
            self.examples.append(stretch)
            self.encoded[id(stretch)] = encoded, stretch.scores[0].semitones


def train_analysis_tower(network: Towers, training: Sequence[Example], held_out: Sequence[Example], run: Run) -> None:
    """Change `network.analysis` in place. The real pairs among the examples are not aligned yet."""
    hasher = network.hasher()
    sides = [[one for one in side if one.is_real and one.scores] for side in (training, held_out)]
    encoded = {
        id(pair): _compact(hasher.encode_notes(pair.scores[0].notes, detailed=True))
        for pair in counting([*sides[0], *sides[1]], "Hashing MIDI files")
    }
    for number, shares in enumerate(ROUNDS, 1):
        tell(f"Round {number} of {len(ROUNDS)}")
        hasher = network.hasher()
        stretches = [_Stretches(), _Stretches()]
        for pairs, found in zip(sides, stretches, strict=True):
            for pair in counting(pairs, "Aligning real pairs"):
                found.add(pair, hasher, encoded[id(pair)])
        drawer, checker = (_Drawer(found, training) for found in stretches)
        if not drawer.augmenter.analyses or not checker.augmenter.analyses:
            raise InputError("too few pairs with analyses could be aligned to learn from some and hold out others")
        tell(f"{len(drawer.augmenter.analyses.examples):,} stretches of analyses fit")
        rng = np.random.default_rng(run.seed)
        loss = _Loss(network.analysis)
        fixed = [checker.draw(rng, run.batch_size, plain=True) for _ in range(_CHECKED_BATCHES)]
        fit_round(loss, lambda rng, drawer=drawer: drawer.draw(rng, run.batch_size), fixed, run, shares, number)


def _compact(encoded: Encoded) -> Encoded:
    return encoded._replace(embedding=encoded.embedding.astype(np.float16), detail=encoded.detail.astype(np.float16))


class _Drawer:
    """Draws batches from some stretches. `others` may hold unrelated analyses, to mix underneath."""

    def __init__(self, stretches: _Stretches, others: Sequence[Example]) -> None:
        beds = [one for one in others if one.is_analysis and not one.scores]
        self.augmenter = Augmenter([*stretches.examples, *beds], np.random.default_rng(0))
        self._heard = stretches.encoded
        self._everything = Pool(stretches.examples)

    def draw(self, rng: np.random.Generator, size: int, *, plain: bool = False) -> _Batch:
        augmenter = self.augmenter
        length = FRAMES * CQT_FRAMES
        frames = []
        notes = []
        songs = set[str]()
        augmenter.rng = rng
        for _ in range(size):
            imitated = not plain and augmenter.records and rng.random() < _IMITATED
            example = _of_another_song(augmenter.records if imitated else augmenter.analyses, songs, rng)
            sound, times_s, shift = augmenter.real_excerpt(example, length, plain=plain)
            frames.append(filled(segment_frames(imitate_analysis(sound, rng)) if imitated else sound, length))
            middles_s = np.pad(times_s, (0, length - len(times_s)), mode="edge")[CQT_FRAMES // 2 :: CQT_FRAMES]
            encoded, semitones = self._heard[id(example)]
            notes.append(_outputs_at(encoded, middles_s / HASH_S, semitones + shift))
            songs.add(example.song)
        for _ in range(size * _WRONG_PASSAGES):
            encoded, _ = self._heard[id(_of_another_song(self._everything, songs, rng))]
            notes.append(
                _outputs_at(encoded, rng.integers(max(len(encoded.hashes) - FRAMES, 1)) + np.arange(FRAMES), 0)
            )
        return _Batch(
            *(torch.from_numpy(np.array(arrays, np.float32)) for arrays in (frames, *zip(*notes, strict=True)))
        )


def _of_another_song(pool: Pool, songs: set[str], rng: np.random.Generator) -> Example:
    """Two excerpts of one song would be taught to differ. With few songs that cannot always be helped."""
    return next((one for _ in range(4) if (one := pool.draw(rng)).song not in songs), None) or pool.draw(rng)


def _outputs_at(encoded: Encoded, positions: np.ndarray, semitones: int) -> list[np.ndarray]:
    """The fields of a `_Batch` after the first, at some positions in hashes, and moved by `semitones`."""
    phases = (positions * PHASES).astype(int).clip(0, len(encoded.detail) - 1)
    rows = phases // PHASES
    hashes = encoded.hashes[rows], encoded.coarse[rows[COARSE_FRAMES // 2 :: COARSE_FRAMES] // COARSE_FRAMES]
    signs = [(2.0 * bits_of(level) - 1).reshape(-1, 12, BITS) / (12 * BITS) ** 0.5 for level in hashes]
    reals = [values.reshape(-1, 12, EMBEDDING) for values in (encoded.embedding[rows], encoded.detail[phases])]
    return [np.roll(output, semitones, axis=1) for output in (*signs, *reals)]


class _Loss(nn.Module):
    """As `ContrastiveLoss`, with the notes' side given."""

    def __init__(self, tower: AnalysisTower) -> None:
        super().__init__()
        self.tower = tower
        self.log_scales = nn.Parameter(torch.tensor([3.1, 3.3, 3.4, 3.6, 2.7, 3.3, 3.8]))

    def forward(self, batch: _Batch) -> Tensor:
        with low_precision():
            sound = self.tower(batch.frames, detailed=True)
        own = len(batch.frames)
        fine = bits_with_gradient(sound.fine)
        coarse = bits_with_gradient(sound.coarse)
        of_sound = torch.cat([sound.embedding, sound.detail], dim=-1) / 2**0.5
        of_notes = torch.cat([batch.embedding[:own], batch.detail[:own]], dim=-1) / 2**0.5
        terms = [
            Term(fine, [batch.fine[:own]], 4, 0.2),
            Term(fine, [batch.fine[:own]], 16, 0.15, batch.fine[own:]),
            Term(sound.embedding, [batch.embedding[:own]], 4, 0.3),
            Term(sound.embedding, [batch.embedding[:own]], 16, 0.3, batch.embedding[own:]),
            Term(coarse, [batch.coarse[:own]], 1, 0.08),
            Term(coarse, [batch.coarse[:own]], 4, 0.12, batch.coarse[own:]),
            Term(of_sound, [of_notes], 4, 0.2),
        ]
        return pick_out(terms, self.log_scales)

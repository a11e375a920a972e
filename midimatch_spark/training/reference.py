"""Choose the fixed reference that a hasher's distances are measured against."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from midimatch_spark.dtw.hamming import rotate
from midimatch_spark.features import cqt
from midimatch_spark.hashing import grid
from midimatch_spark.hashing.descriptors import Describer
from midimatch_spark.hashing.space import Hashed, HashSpace, Level
from midimatch_spark.hashing.tower_hasher import TowerHasher
from midimatch_spark.media.weights import Weights
from midimatch_spark.rendering.performance import MELODY
from midimatch_spark.searching.cascade import CascadeIndex
from midimatch_spark.searching.searcher import Searcher
from midimatch_spark.searching.tuning import SearchTuning
from midimatch_spark.training.augmentation import Augmenter, Pool
from midimatch_spark.training.codebook import learn_words
from midimatch_spark.training.examples import Example
from midimatch_spark.training.loop import counting
from midimatch_spark.training.search_tuning import UNTUNED
from midimatch_spark.training.towers import Towers

WINDOW = 160  # hashes: 30 s
CLIP_FRAMES = WINDOW * grid.CQT_FRAMES
_WINDOWS = 256
_CODED_CLIPS = 1500  # the most that the codebook is learnt from
_MEDLEYS = 5  # in each of two groups
_MEDLEY_ROWS = 1008  # hashes in one
_PASSAGE = 21  # coarse hashes of each song in it
_PENALTY = (4, 5)  # bits, at each level
_SKIP_MARGIN = 1.15  # leaving a hash out costs a little more than chance does, so that nothing gains by it


def clip_of(example: Example, augmenter: Augmenter, *, plain: bool = False) -> np.ndarray:
    """Cut up to 30 s of an example's sound: CQT magnitudes, or an analysis's frames. A render is mixed anew."""
    if not example.is_real:
        return augmenter.pair(example, CLIP_FRAMES, margin_s=0, plain=plain).sound
    start = augmenter.rng.integers(max(example.stems.shape[1] - CLIP_FRAMES, 0) + 1)
    return example.as_recorded()[start : start + CLIP_FRAMES]


def with_reference_of(earlier: Weights, network: Towers) -> Weights:
    """Make weights that can hash and search, with an earlier hasher's reference, and its descriptors and tuning."""
    weights = network.weights()
    HashSpace.of(earlier).save_in(weights)
    if describer := Describer.of(earlier):
        describer.save_in(weights)
    return weights


def with_reference(network: Towers, examples: Sequence[Example], rng: np.random.Generator) -> Weights:
    """Make weights that can hash and search, with a new reference. `finishing` adds the rest."""
    weights = network.weights()
    weights.load_into(network)  # as rounded in the file
    hasher = network.hasher()
    augmenter = Augmenter(examples, rng)
    real = [example for example in examples if example.is_real]
    sources = real if len(real) >= _WINDOWS // 2 else examples
    order = np.resize(rng.permutation(len(sources)), max(min(2 * len(sources), _CODED_CLIPS), _WINDOWS)).tolist()
    clips = [_hashed_clip(sources[n], hasher, augmenter) for n in counting(order, "Hashing clips")]
    scored = Pool([example for example in examples if example.scores])
    groups = [[_medley(hasher, scored, melody, rng) for _ in range(_MEDLEYS)] for melody in (False, True)]
    reference = {
        "midi_hashes": np.array([[medley.hashes for medley in group] for group in groups]),
        "midi_coarse": np.array([[medley.coarse for medley in group] for group in groups]),
        "audio_hashes": np.array([clip.hashes for clip in clips[:_WINDOWS]]),
        "audio_coarse": np.array([clip.coarse for clip in clips[:_WINDOWS]]),
        "words": learn_words(np.concatenate([clip.coarse for clip in clips]), rng),
    }
    space_around(reference, UNTUNED).save_in(weights)
    return weights


def space_around(reference: dict[str, np.ndarray], tuning: SearchTuning) -> HashSpace:
    """Make the space of some reference hashes, by measuring the cost of a skip and then the clips' profiles."""
    bits = 12 * grid.BITS
    space = HashSpace(bits, 12, WINDOW, grid.COARSE_FRAMES, 1.0, _PENALTY, (bits, bits), reference, tuning.as_json())
    clips = [Hashed(0, *clip) for clip in zip(reference["audio_hashes"], reference["audio_coarse"], strict=True)]
    typical = CascadeIndex(space, clips).typical_costs()[:, :, 0].mean(axis=0)
    space = replace(space, skip=tuple(int(typical[level] * _SKIP_MARGIN + 1) for level in Level))
    profiles = np.array([clip.profile for clip in Searcher(space).with_profiles(clips)])
    return replace(space, reference=reference | {"audio_profile": profiles})


def _hashed_clip(example: Example, hasher: TowerHasher, augmenter: Augmenter) -> Hashed:
    sound = clip_of(example, augmenter).take(np.arange(CLIP_FRAMES), axis=0, mode="wrap")
    encoded = hasher.encode_segments(sound) if example.is_analysis else hasher.encode_levels(cqt.log_levels(sound))
    return Hashed(0, encoded.hashes, encoded.coarse)


def _medley(hasher: TowerHasher, examples: Pool, melody: bool, rng: np.random.Generator) -> Hashed:
    """Half a minute each of several songs, in random keys. With `melody`, of their tunes alone."""
    fine = list[np.ndarray]()
    coarse = list[np.ndarray]()
    step = grid.COARSE_FRAMES
    while sum(map(len, fine)) < _MEDLEY_ROWS:
        score = examples.draw(rng).scores[0]
        tune = score.notes[score.roles == MELODY]
        encoded = hasher.encode_notes(tune if melody and len(tune) else score.notes)
        spare = max(len(encoded.coarse) - _PASSAGE, 0)
        start = int(rng.uniform(0.2, 0.8) * spare)
        shift = grid.BITS * int(rng.integers(12))
        coarse.append(rotate(encoded.coarse[start : start + _PASSAGE], shift, 12 * grid.BITS))
        fine.append(rotate(np.resize(encoded.hashes[start * step :], len(coarse[-1]) * step), shift, 12 * grid.BITS))
    return Hashed(0, np.concatenate(fine)[:_MEDLEY_ROWS], np.concatenate(coarse)[: _MEDLEY_ROWS // step])

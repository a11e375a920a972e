"""Train the published hasher as its paper does: on pairs that its own beat-synchronous alignment accepts."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from midimatch_spark.features import beats, cqt
from midimatch_spark.media.arrays import pack_arrays, unpack_arrays
from midimatch_spark.media.audio import at_level
from midimatch_spark.media.midi import Midi
from midimatch_spark.media.weights import Weights, network_arrays
from midimatch_spark.published import hasher as paper
from midimatch_spark.published.judge import HIGHEST_COST, align_beats
from midimatch_spark.rendering.performance import Take
from midimatch_spark.reranking.judge import Matcher
from midimatch_spark.training.layers import low_precision
from midimatch_spark.training.loop import best_device, fit

_BATCH = 50
_BEATS = 100
_TAKE_S = 60


@dataclass(frozen=True)
class Recipe:
    """The paper's best values, but for its learning rate of 0.001: at that, every output saturates and stays so."""

    learning_rate: float = 1e-4
    decay: float = 0.65
    alpha: float = 0.5
    margin: float = 4.0


class BeatExample(NamedTuple):
    """`audio` and `midi` are spectra of beats that go together. The rest is what a comparison of hashers needs."""

    song: np.ndarray
    audio: np.ndarray
    midi: np.ndarray
    whole_midi: np.ndarray
    free_audio: np.ndarray  # on beats tracked without the MIDI file's tempo, as when hashing
    magnitudes: np.ndarray
    notes: np.ndarray

    def to_bytes(self) -> bytes:
        return pack_arrays(*self)

    @classmethod
    def from_bytes(cls, data: bytes) -> "BeatExample":
        return cls(*unpack_arrays(data))


def beat_examples(song: str, midi: Midi, samples: np.ndarray, soundfont: str) -> list[BeatExample]:
    """None if the alignment's cost is above the paper's threshold."""
    spectra, beats_s = paper.midi_spectra(midi, soundfont)
    magnitudes = cqt.published_cqt(samples)
    envelope = beats.onset_envelope(samples)
    guided, free = (
        paper.beat_spectra(magnitudes, beats.fast_audio_beats(envelope, bpm)) for bpm in (beats.bpm_of(beats_s), None)
    )
    cost, path = align_beats(spectra, guided)
    if cost > HIGHEST_COST or len(path.rows) < _BEATS // 2:
        return []
    clip = cqt.tuned_cqt([samples[: len(samples) // len(free) * 190]])[0]
    return [
        BeatExample(np.array(song), guided[path.columns], spectra[path.rows], spectra, free[:190], clip, midi.pitched)
    ]


def rendered_beat_examples(
    song: str, versions: Sequence[Midi], soundfonts: Sequence[str], rng: np.random.Generator
) -> list[BeatExample]:
    """Render the versions of one song, and make examples of them beat by beat."""
    examples = []
    for midi in versions:
        if (take := Take(midi, _TAKE_S, rng)).usable:
            samples = np.sum(
                [at_level(stem, 10 ** rng.normal(-1.3, 0.15)) for stem in take.stems(soundfonts, rng)], axis=0
            )
            examples += beat_examples(song, midi, samples + rng.normal(0, 0.003, len(samples)).astype(np.float32), "")
    return examples


def contrastive_loss(audio: torch.Tensor, midi: torch.Tensor, recipe: Recipe) -> torch.Tensor:
    """Matching pairs are pulled together. Others cost when they are *closer* than the margin.

    The paper prints a minus before that second term, which would reward them.
    """
    apart = ((audio - midi.roll(1, 0)).square().sum(-1) + 1e-9).sqrt()
    return (audio - midi).square().sum(-1).mean() + recipe.alpha * (recipe.margin - apart).relu().square().mean()


def train_paper(
    training: Sequence[BeatExample],
    held_out: Sequence[BeatExample],
    recipe: Recipe,
    *,
    steps: int,
    seed: int,
    checkpoint: Path,
) -> Weights:
    """Train both networks as the paper does, and give their weights."""
    torch.manual_seed(seed)
    networks = paper.Networks()
    for side in ("audio", "midi"):
        spectra = torch.from_numpy(np.concatenate([getattr(example, side) for example in training]))
        getattr(networks, side).mean = spectra.mean(0)
        getattr(networks, side).deviation = spectra.std(0) + 1e-3
    networks.to(best_device())

    def loss(examples: Sequence[BeatExample], rng: np.random.Generator) -> torch.Tensor:
        with low_precision():
            audio, midi = _outputs(networks, examples, rng)
        return contrastive_loss(audio, midi, recipe)

    optimizer = torch.optim.RMSprop(networks.parameters(), recipe.learning_rate, alpha=recipe.decay, eps=1e-3)
    # The paper goes on for 1,000 batches after each check, every 100, that gains 1%.
    stopping = {"check_every": 100, "patience": 10, "gain": 0.01, "anneal": False}
    fit(
        networks,
        [optimizer],
        lambda rng, _: loss(training, rng),
        lambda: loss(held_out, np.random.default_rng(0)).item(),
        steps=steps,
        seed=seed,
        checkpoint=checkpoint,
        **stopping,  # type: ignore[arg-type]
    )
    about = {"purpose": "hasher", "kind": "paper", "threshold": round(1 - HIGHEST_COST, 6)}
    weights = Weights(about, network_arrays(networks))
    paper.SPACE.save_in(weights)
    return weights


def frame_distances(hasher: Matcher, examples: Sequence[BeatExample]) -> tuple[np.ndarray, np.ndarray]:
    """Sample Hamming distances between hashes that belong together, and between others."""
    assert isinstance(hasher.hasher, paper.PaperHasher)
    with torch.no_grad():
        audio, midi = (side > 0 for side in _outputs(hasher.hasher.networks, examples, np.random.default_rng(0)))
    return (audio != midi).sum(-1).flatten().numpy(), (audio != midi.roll(1, 0)).sum(-1).flatten().numpy()


def _outputs(networks: paper.Networks, examples: Sequence[BeatExample], rng: np.random.Generator) -> list[torch.Tensor]:
    """Neighbours in the batch are of different pairs, so that rolling it gives the non-matching ones."""
    crops = []
    for n in np.resize(rng.permutation(len(examples)), min(_BATCH, 4 * len(examples))).tolist():
        at = rng.integers(max(len(examples[n].audio) - _BEATS, 0) + 1) + np.arange(_BEATS)
        crops.append([side.take(at, axis=0, mode="wrap") for side in (examples[n].audio, examples[n].midi)])
    batch = torch.from_numpy(np.array(crops)).to(networks.audio.mean.device)
    return [networks.audio(batch[:, 0]), networks.midi(batch[:, 1])]

"""The steps of `midimatch train` for the default hasher: make examples, train, calibrate, measure."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from midimatch_spark.errors import InputError
from midimatch_spark.hashing.descriptors import Source
from midimatch_spark.hashing.tower_hasher import TowerHasher
from midimatch_spark.media.analysis import Analysis
from midimatch_spark.media.midi import Midi
from midimatch_spark.media.weights import Weights
from midimatch_spark.reranking.judge import Matcher
from midimatch_spark.reranking.odds import Odds
from midimatch_spark.settings import Settings
from midimatch_spark.training import contrastive
from midimatch_spark.training.analysis_rounds import train_analysis_tower
from midimatch_spark.training.augmentation import Augmenter
from midimatch_spark.training.comparison import MOST_COMPARED, retrieval
from midimatch_spark.training.examples import Example, real_example, rendered_examples
from midimatch_spark.training.finishing import Material, finish
from midimatch_spark.training.loop import counting, tell
from midimatch_spark.training.reference import CLIP_FRAMES, with_reference, with_reference_of
from midimatch_spark.training.rounds import Run, train_towers, with_real_aligned
from midimatch_spark.training.towers import Towers

# A reference of fewer songs would be so full of each that its own MIDI file looked like chance. The start's is kept.
_SONGS_FOR_A_REFERENCE = 100


@dataclass
class TowerRecipe:
    """`start` is the hasher to begin from. With none, the towers begin at random.

    Its reference, its descriptors and its odds stand in for whatever there is too little data to fit again.
    """

    settings: Settings
    seed: int
    start: Weights | None
    soundfonts: Sequence[str]
    analyses_only: bool = False
    keep_towers: bool = False

    rendered = staticmethod(rendered_examples)
    read = staticmethod(Example.from_bytes)

    @property
    def steps(self) -> int:
        """How many to take, unless the user says."""
        return 1000 if self.start else 24_000

    def recorded(self, song: str, midi: Midi | None, recording: np.ndarray | Analysis) -> list[Example]:
        """Make the example of some samples or an analysis. With no MIDI file it is background."""
        return [real_example(song, recording, midi)]

    @staticmethod
    def is_pair(example: Example) -> bool:
        """Say whether an example has notes."""
        return bool(example.scores)

    def suggest(self, trial: Any) -> dict[str, Any]:
        """Choose hyperparameters for `train`, in a trial of Optuna's."""
        rate = trial.suggest_float("learning_rate", 2e-4, 1e-2, log=True)
        return {"learning_rate": rate, "batch_size": trial.suggest_int("batch_size", 8, 24, step=4)}

    def train(
        self, training: Sequence[Example], held_out: Sequence[Example], steps: int, checkpoint: Path, **chosen: Any
    ) -> Weights:
        """Train the towers. The weights can hash and search, and cannot judge until `finish`."""
        torch.manual_seed(self.seed)
        earlier = self.start
        network = Towers.of(earlier) if earlier else Towers()
        trained = checkpoint.with_stem(f"{checkpoint.stem}-trained")
        if trained.exists():
            network.load_state_dict(torch.load(trained, weights_only=True))
        elif not self.keep_towers:
            rate = 2e-3 if self.analyses_only else 7e-4 if earlier else 2.5e-3
            run = Run(steps=steps, checkpoint=checkpoint, seed=self.seed, learning_rate=rate)._replace(**chosen)
            if self.analyses_only:
                train_analysis_tower(network, training, held_out, run)
            else:
                train_towers(network, training, held_out, run, warm_up=not earlier)
            torch.save(network.state_dict(), trained.with_suffix(".part"))
            trained.with_suffix(".part").replace(trained)
        if earlier and (self.analyses_only or len({one.song for one in training}) < _SONGS_FOR_A_REFERENCE):
            return with_reference_of(earlier, network)
        tell("Choosing the reference hashes")
        return with_reference(network, training, np.random.default_rng(self.seed))

    def finish(
        self,
        weights: Weights,
        training: Sequence[Example],
        held_out: Sequence[Example],
        strangers: Mapping[str, Sequence[np.ndarray]],
    ) -> None:
        """Learn the descriptors, and calibrate the search, the confidence and the e-values."""
        if self.analyses_only or self.keep_towers:  # no tower has learnt from these renders
            held_out = [*held_out, *(one for one in training if not one.is_real)]
            training = [one for one in training if one.is_real]
        material = Material(training, held_out, strangers, self.soundfonts)
        finish(weights, material, Odds.of(self.start) if self.start else None, np.random.default_rng(self.seed))

    def distances(self, file: Matcher, held_out: Sequence[Example]) -> tuple[np.ndarray, np.ndarray]:
        """Sample Hamming distances between matching frames, and between others."""
        assert isinstance(file.hasher, TowerHasher)
        aligned = with_real_aligned(held_out, file.hasher)
        if not any(one.scores for one in aligned):
            raise InputError("none of the held-out pairs can be aligned with the new hasher. Train for more steps.")
        batch = contrastive.draw_batch(Augmenter(aligned, np.random.default_rng(1)), 48, real_share=1)
        return contrastive.frame_distances(Towers.of(file.weights), batch)

    def retrieval(self, file: Matcher, held_out: Sequence[Example]) -> dict[str, float]:
        """Measure the search by hash alone: on the real pairs, if there are any, and else on renders."""
        assert isinstance(file.hasher, TowerHasher)
        hasher = file.hasher
        pairs = [one for one in held_out if one.scores]
        pairs = ([one for one in pairs if one.is_real] or pairs)[:MOST_COMPARED]
        augmenter = Augmenter(held_out, np.random.default_rng(1))
        midis = []
        recordings = []
        for one in counting(pairs, f"Measuring {file.name}"):
            mixed = None if one.is_real else augmenter.pair(one, CLIP_FRAMES, margin_s=70)
            sound, notes = (mixed.sound, mixed.notes) if mixed else (one.as_recorded(), one.scores[0].notes)
            midis.append(hasher.hashed(hasher.encode_notes(notes if len(notes) else one.scores[0].notes), Source.NOTES))
            if one.is_analysis:
                recordings.append(hasher.hashed(hasher.encode_segments(sound), Source.ANALYSIS))
            else:
                recordings.append(hasher.hash_cqt(sound))
        return retrieval(file.searcher(), midis, recordings, [one.song for one in pairs])

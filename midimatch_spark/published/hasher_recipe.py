"""The steps of `midimatch train --preset paper`: make examples, train, measure."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from midimatch_spark.errors import UnusableFile
from midimatch_spark.hashing.descriptors import Source
from midimatch_spark.hashing.space import Hashed
from midimatch_spark.hashing.tower_hasher import TowerHasher
from midimatch_spark.media.analysis import Analysis
from midimatch_spark.media.midi import Midi
from midimatch_spark.media.weights import Weights
from midimatch_spark.published import hasher_training as paper
from midimatch_spark.published.hasher import PaperHasher
from midimatch_spark.reranking.judge import Matcher
from midimatch_spark.settings import Settings
from midimatch_spark.training.comparison import MOST_COMPARED, retrieval


@dataclass
class PaperRecipe:
    """Has the methods of `training.recipes.TowerRecipe`, which says what each does."""

    settings: Settings
    seed: int
    steps = 20_000

    rendered = staticmethod(paper.rendered_beat_examples)
    read = staticmethod(paper.BeatExample.from_bytes)
    distances = staticmethod(paper.frame_distances)

    def recorded(self, song: str, midi: Midi | None, samples: np.ndarray | Analysis) -> list[paper.BeatExample]:
        if isinstance(samples, Analysis):
            raise UnusableFile("an analysis, and the published hasher learns only from audio")
        return paper.beat_examples(song, midi, samples, self.settings.rerank.soundfont) if midi else []

    @staticmethod
    def is_pair(example: paper.BeatExample) -> bool:
        return True

    def suggest(self, trial: Any) -> dict[str, Any]:
        ranges = {"learning_rate": (1e-4, 1e-2), "decay": (0.5, 0.99), "alpha": (0.1, 2), "margin": (1, 8)}
        return {name: trial.suggest_float(name, *bounds, log=True) for name, bounds in ranges.items()}

    def train(
        self, training: Sequence[Any], held_out: Sequence[Any], steps: int, checkpoint: Path, **chosen: Any
    ) -> Weights:
        return paper.train_paper(
            training, held_out, paper.Recipe(**chosen), steps=steps, seed=self.seed, checkpoint=checkpoint
        )

    def finish(self, weights: Weights, training: Sequence[Any], held_out: Sequence[Any], strangers: Any) -> None:
        """The paper's threshold is fixed, so there is nothing to calibrate."""

    def retrieval(self, file: Matcher, held_out: Sequence[paper.BeatExample]) -> dict[str, float]:
        chosen = held_out[:MOST_COMPARED]
        if isinstance(file.hasher, TowerHasher):
            midis = [file.hasher.hashed(file.hasher.encode_notes(one.notes), Source.NOTES) for one in chosen]
            clips = [file.hasher.hash_cqt(one.magnitudes) for one in chosen]
        else:
            assert isinstance(file.hasher, PaperHasher)
            midis = [Hashed(0, file.hasher.networks.midi.hashes(one.whole_midi)) for one in chosen]
            clips = [Hashed(0, file.hasher.networks.audio.hashes(one.free_audio)) for one in chosen]
        return retrieval(file.searcher(), midis, clips, [str(one.song) for one in chosen])

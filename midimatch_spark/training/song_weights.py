"""Fit the weights by which `songs` compares two files, and write the shipped `fitted.json` again with them.

    python -m midimatch_spark.training.song_weights DATA/records/train/more-midi.tar.xz OUT.json

Files are named `Artist/Title.N.mid`. Those of one title are one song if the artist is the same, and count neither way
otherwise. The fit is a logistic regression that allows for a few wrong titles.
"""

import json
import re
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import resources
from pathlib import Path

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from midimatch_spark.errors import UnusableFile
from midimatch_spark.features.cqt import unit_rows
from midimatch_spark.hashing.frames import embedding_from
from midimatch_spark.hashing.tower_hasher import TowerHasher
from midimatch_spark.media.midi import read_midi
from midimatch_spark.media.weights import parse_weights
from midimatch_spark.songs.comparison import compare, evidence, prepared
from midimatch_spark.songs.neighbours import nearest_pairs
from midimatch_spark.songs.sketches import sketch_of
from midimatch_spark.songs.titles import artist_keys, title_key
from midimatch_spark.sources.items import content_id, items_under
from midimatch_spark.training.loop import counting


def names_of(paths: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Give the keys of the files' artists, and those of their titles."""
    pairs = [re.sub(r"(\.\d+)?\.mid$", "", path, flags=re.IGNORECASE).split("/")[-2:] for path in paths]
    return np.array([artist_keys(artist)[0] for artist, _ in pairs]), np.array([title_key(title) for _, title in pairs])


def fit_weights(midi_path: str, hasher: TowerHasher) -> list[float]:
    """Compare each file under a path with its neighbours, and give a weight for each column of `evidence`."""
    files = {
        content_id(data): (path, data) for path, data, _ in items_under([midi_path], "midi") if isinstance(data, bytes)
    }
    sketches = {}
    for _, (path, data) in counting(sorted(files.items()), "Sketching"):
        with suppress(UnusableFile):
            sketches[path] = sketch_of(read_midi(data), hasher)
    units = unit_rows(np.array([np.frombuffer(one.descriptor, np.int8) for one in sketches.values()], np.float32))
    artists, titles = names_of(list(sketches))
    pairs = sorted(set(nearest_pairs(units, np.arange(len(units)))))
    pairs = [(a, b) for a, b in pairs if titles[a] != titles[b] or artists[a] == artists[b]]
    frames = [one.frames for one in sketches.values()]
    measures = [compare(*(prepared(embedding_from(frames[n])) for n in pair)) for pair in counting(pairs, "Comparing")]
    values = evidence(np.concatenate(measures), np.array([units[a] @ units[b] for a, b in pairs]))[:, :-1]
    right = np.array([titles[a] == titles[b] for a, b in pairs])
    means = values.mean(axis=0)
    scales = values.std(axis=0)

    def loss(weights: np.ndarray) -> float:
        chances = 0.003 + 0.99 * expit((values - means) / scales @ weights[:-1] + weights[-1])
        return -np.log(np.where(right, chances, 1 - chances)).sum() + 0.5 * weights[:-1] @ weights[:-1]

    *slopes, constant = minimize(loss, np.zeros(values.shape[1] + 1)).x
    return np.append(slopes / scales, constant - slopes / scales @ means).round(2).tolist()


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    package = resources.files("midimatch_spark")
    shipped = parse_weights((package / "model/weights/default.safetensors").read_bytes(), "hasher")
    constants = json.loads((package / "hashing/fitted.json").read_bytes())
    constants["songs"]["weights"]["value"] = fit_weights(sys.argv[1], TowerHasher(shipped))
    Path(sys.argv[2]).write_text(json.dumps(constants, indent=2) + "\n")

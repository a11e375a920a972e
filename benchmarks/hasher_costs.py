"""CPU time of each step for the default hasher and for the published one, on real clips and their MIDI files.

    python benchmarks/hasher_costs.py DATA

The published networks are untrained here, which changes none of their costs. The search is that of a small store for
the default hasher, and the scalar DTW of `baselines.py` for the published one.
"""

import sys
from pathlib import Path

import pandas as pd
from baselines import cpu_s, published_pair_s

import midimatch_spark as mm
from midimatch_spark.media.audio import load_audio
from midimatch_spark.media.midi import load_midi
from midimatch_spark.media.weights import Weights, network_arrays
from midimatch_spark.model.registry import HasherFile
from midimatch_spark.published.hasher import SPACE, Networks
from midimatch_spark.threads import one_thread

PAIRS = 12


def costs_ms(file: HasherFile, midis: list, clips: list) -> dict[str, float]:
    hasher = file.hasher
    judge = file.judge
    searcher = file.searcher()
    queries = [hasher.hash_midi(midi) for midi in midis]
    recordings = [hasher.hash_audio([clip]) for clip in clips]
    places = [searcher.place(*pair) for pair in zip(queries, recordings, strict=True)]

    def verify() -> None:
        for midi, query, recording, place in zip(midis, queries, recordings, places, strict=True):
            judge.verdict(judge.read_midi(midi, "", query.embedding), judge.read_recording(recording.features), place)

    steps = {
        "hash a MIDI file": lambda: [searcher.chance(hasher.hash_midi(midi)) for midi in midis],
        "hash a clip": lambda: searcher.with_profiles([hasher.hash_audio([clip]) for clip in clips]),
        "verify a right pair": verify,
    }
    costs = {name: 1000 * cpu_s(step, 1) / len(midis) for name, step in steps.items()}
    if file.kind == "paper":
        return costs | {"search a pair": 1000 * published_pair_s()}
    reference = file.space.reference_recordings()
    index = searcher.index(reference)
    chances = [searcher.chance(query) for query in queries]
    search_s = cpu_s(lambda: [*index.search(queries, chances, searcher.plan(len(reference), len(reference)))])
    return costs | {"search a pair": 1000 * search_s / len(queries) / len(reference)}


if __name__ == "__main__":
    folder = Path(sys.argv[1]) / "records/test"
    rows = pd.read_csv(folder / "truth.csv").query("kind == 'clip'").drop_duplicates("audio")[:PAIRS]
    midis = [load_midi(folder / path) for path in rows.midi]
    clips = [load_audio(folder / path) for path in rows.audio]
    paper = Weights({"purpose": "hasher", "kind": "paper", "threshold": 0.22}, network_arrays(Networks()))
    SPACE.save_in(paper)
    with one_thread():
        files = mm.load_hasher(), HasherFile(paper.to_bytes(), "paper")
        print(pd.DataFrame({file.name: costs_ms(file, midis, clips) for file in files}).round(4).add_suffix(", ms"))

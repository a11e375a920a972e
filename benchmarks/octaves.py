"""Measure how well each part's octave is found, on renders of transcriptions that are then written in wrong octaves.

    python benchmarks/octaves.py ../shared/data/transcriptions/test

The renders are made as for training. The notes are placed at their true times, so this measures what the network
proposes. `real_notes.py` measures the moves that are made, on real recordings.
"""

import argparse
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from midimatch_spark.alignment import octaves
from midimatch_spark.media.weights import parse_weights
from midimatch_spark.training.octaves import SOUNDFONTS, Render, renders

KINDS = ("band", "FluidR3", "TimGM")


def measure(made: list[Render], rng: np.random.Generator, network: octaves.Network | None = None) -> None:
    counts: dict[str, Counter] = defaultdict(Counter)
    for kind, notes, peaks in made:
        notes = notes[~notes["drum"]]
        by = rng.choice([-2, -1, 1, 2], 2, p=[0.1, 0.4, 0.4, 0.1])
        one_part = by[1] * (notes["part"] == rng.choice(notes["part"]))
        for case, wrong in (("as played", 0 * one_part), ("whole file", by[0] + 0 * one_part), ("one part", one_part)):
            moved_off = notes.copy()
            moved_off["pitch"] -= 12 * wrong
            whole, own = octaves.octaves_of(moved_off, peaks, network)
            moved = np.array([own.get(part, whole) for part in notes["part"].tolist()])
            flags = {
                "all": moved == moved,
                "right": moved == wrong,
                "kept": wrong == 0,
                "spoilt": (wrong == 0) & (moved != 0),
            }
            flags |= {"off": wrong != 0, "mended": (wrong != 0) & (moved == wrong)}
            for name in (case, f"  {case}, {KINDS[kind]}", *(["both"] if case != "as played" else [])):
                counts[name].update({key: int(flag.sum()) for key, flag in flags.items()})
    print(f"{len(made)} renders{'':16}  at the sounding pitch  wrong ones mended  right ones moved")
    for name, count in sorted(counts.items(), key=lambda item: item[0].strip()):
        shares = (
            count[part] / max(count[whole], 1)
            for part, whole in (("right", "all"), ("mended", "off"), ("spoilt", "kept"))
        )
        print(f"{name:28}", *(f"{share:18.1%}" for share in shares))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--files", type=int, default=90)
    parser.add_argument("--weights", type=Path, help="in place of the shipped ones")
    args, rng = parser.parse_args(), np.random.default_rng(0)
    files = sorted(args.folder.rglob("*.mid"))
    rng.shuffle(files)
    network = dict(parse_weights(args.weights.read_bytes(), "octaves").arrays) if args.weights else None
    measure(list(renders(files[: args.files], SOUNDFONTS, rng)), rng, network)


if __name__ == "__main__":
    main()

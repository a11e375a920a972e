"""Measure single notes, lacking parts and octaves on real recordings, though every network learnt from renders.

    python benchmarks/real_notes.py ../shared/data

The played notes are known of five chorales. The octaves are known of those, of a piano piece and of four for violin,
which are also heard through a pop record as loud as they are. Of the test records nothing is known, so wrong notes are
put in. A second argument, "train", takes the training records.
"""

import sys
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import midimatch_spark as mm
from midimatch_spark.alignment.octaves import with_octaves
from midimatch_spark.alignment.patches import spectra_of
from midimatch_spark.labels.labelling import lead_sheets
from midimatch_spark.labels.note_labels import with_unplayed
from midimatch_spark.media.audio import at_level, load_audio
from midimatch_spark.media.midi import load_midi, make_notes
from midimatch_spark.reranking.pair import align_recording
from midimatch_spark.training.note_truth import played_as

RECORDS = 60
RNG = np.random.default_rng(0)


def chorales(pairs: Path) -> None:
    counts: Counter = Counter()
    for file in sorted((pairs / "notes").iterdir()):
        played = make_notes(*pd.read_csv(file).to_numpy().T)
        rows = mm.align(pairs / f"midi/{file.stem}.mid", pairs / f"audio/{file.stem}.ogg").notes
        partners = played_as(make_notes(rows.start_s, rows.end_s, rows.pitch), played, 0.05)
        true, right, trusted = played[partners], partners >= 0, rows.confidence >= 0.8
        ends = right & (np.abs(rows.end_s - true["end_s"]) < np.maximum(0.2 * (true["end_s"] - true["start_s"]), 0.05))
        counts.update(notes=len(rows) + len(played), right=len(set(partners[right])), ends=len(set(partners[ends])))
        counts.update(trusted=trusted.sum(), both=(trusted & right).sum(), labels=len(rows))
    print(f"chorales: note F {2 * counts['right'] / counts['notes']:.3f}", end=", ")
    print(f"with ends {2 * counts['ends'] / counts['notes']:.3f}", end="; ")
    print(f"{counts['trusted'] / counts['labels']:.1%} are trusted", end=", ")
    print(f"and {counts['both'] / counts['trusted']:.1%} of those are right")


def octaves(pairs: Path, records: list[Path]) -> None:
    counts: dict[str, Counter] = defaultdict(Counter)
    names = [
        path.stem
        for path in sorted((pairs / "audio").iterdir())
        if not path.stem.startswith("sung") and "p01" not in path.stem
    ]
    for name in names:
        midi, clean = load_midi(pairs / f"midi/{name}.mid"), at_level(load_audio(pairs / f"audio/{name}.ogg"))
        path = align_recording(midi, clean, mm.Settings(), file=mm.load_hasher())
        parts = midi.notes["part"]
        cases = [("as played", 0 * parts), *(("whole file", by + 0 * parts) for by in (-1, 1))]
        cases += [("one part", by * (parts == part)) for part in np.unique(parts) for by in (-1, 1) if np.ptp(parts)]
        masked = clean + at_level(np.resize(load_audio(records[RNG.integers(len(records))]), len(clean)))
        for sound, samples in (("clean", clean), ("through pop", masked)):
            spectra = spectra_of(samples)
            for case, off in cases:
                notes = midi.notes.copy()
                notes["pitch"] -= 12 * off
                found = with_octaves(path, replace(midi, notes=notes), samples, spectra).octaves
                moved = np.array([found.get(part, 0) for part in parts.tolist()])
                flags = {"off": off != 0, "moved": moved != 0, "rightly": (moved != 0) & (moved == off)}
                counts[f"{case}, {sound}"].update({key: int(flag.sum()) for key, flag in flags.items()}, notes=len(off))
    print(pd.DataFrame(counts).T.sort_index())


def on_records(folder: Path) -> None:
    truth = pd.read_csv(folder / "truth.csv").query("kind == 'clip'").drop_duplicates("audio")
    tables = []
    for row in truth.head(RECORDS).itertuples():
        midi, samples = load_midi(folder / row.midi), load_audio(folder / row.audio)
        path = align_recording(midi, samples, mm.Settings(), file=mm.load_hasher())
        if path.accepted:
            notes = midi.notes.copy()
            is_decoy = (RNG.random(len(notes)) < 0.05) & ~notes["drum"]
            notes["pitch"] = (notes["pitch"] + is_decoy * RNG.choice([-4, -3, -2, 2, 3, 4], len(notes))).clip(0, 127)
            spoilt = replace(midi, notes=notes)
            labels, played = with_unplayed(spoilt, path, lead_sheets(samples, [(spoilt, path)])[0].notes)
            kind = np.where(
                labels.notes["drum"], "drums", np.where(is_decoy[labels.source], "made wrong", "as written")
            )
            moved = np.isin(labels.notes["part"], list(path.octaves))
            columns = {
                "confidence": labels.confidence,
                "trusted": played & (labels.confidence >= 0.8),
                "left out": ~played,
            }
            tables.append(pd.DataFrame({"kind": kind, **columns, "octave moved": moved}))
    print(f"{len(tables)} accepted clips of records\n{pd.concat(tables).groupby('kind').mean().round(3)}")


def main() -> None:
    data = Path(sys.argv[1])
    chorales(data / "pairs")
    octaves(data / "pairs", sorted((data / "records/test/audio").iterdir()))
    on_records(data / "records" / (sys.argv[2] if sys.argv[2:] else "test"))


if __name__ == "__main__":
    main()

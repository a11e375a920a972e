"""Fine-tuning on a sound that the shipped hasher never heard: bells, whose partials are not harmonic.

    python benchmarks/fine_tuning.py MIDI_FOLDER WORK

Renders a clip of each of 60 MIDI files, and trains on 40 through `midimatch train --pairs`. The other 20 are then
searched for by both hashers, as 6 s excerpts under noise so that neither finds them all.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np

import midimatch_spark as mm
from midimatch_spark.features.cqt import frequency
from midimatch_spark.media.audio import RATE, at_level, write_audio
from midimatch_spark.media.midi import load_midi
from midimatch_spark.media.text import save_table
from midimatch_spark.training.comparison import retrieval

PARTIALS = ((0.56, 0.6), (1.0, 1.0), (1.19, 0.9), (1.71, 0.8), (2.74, 0.7), (3.76, 0.4))


def bells(notes: np.ndarray, start_s: float, length_s: float) -> np.ndarray:
    samples, time_s = np.zeros(int((length_s + 2) * RATE), np.float32), np.arange(RATE, dtype=np.float32) / RATE
    for onset_s, pitch in notes[(notes["start_s"] >= start_s) & (notes["start_s"] < start_s + length_s)][
        ["start_s", "pitch"]
    ].tolist():
        partials = [(float(frequency(pitch)) * ratio, level) for ratio, level in PARTIALS]
        tone = sum(level * np.sin(2 * np.pi * hertz * time_s) for hertz, level in partials if hertz < RATE / 2)
        samples[int((onset_s - start_s) * RATE) :][:RATE] += tone * np.exp(-4 * time_s)
    return at_level(samples[: int(length_s * RATE)])


def main() -> None:
    files, work, rng = (
        sorted(Path(sys.argv[1]).absolute().glob("*.mid"))[:60],
        Path(sys.argv[2]),
        np.random.default_rng(0),
    )
    work.mkdir(parents=True, exist_ok=True)
    for file in files[:40]:
        write_audio(work / f"{file.stem}.flac", bells(load_midi(file).pitched, 20, 44), RATE)
    save_table(
        work / "pairs.csv", ("midi", "audio"), ({"midi": file, "audio": f"{file.stem}.flac"} for file in files[:40])
    )
    # Named pairs are right far more often than searched ones, so they can be taken at a lower confidence.
    (work / "settings.toml").write_text("[rerank]\nthreshold = 0.05\n")
    flags = ["--pairs", work / "pairs.csv", "--out", work / "bells.safetensors", "--config", work / "settings.toml"]
    subprocess.run([sys.executable, "-m", "midimatch_spark", "train", *flags, "--steps", "200"], check=True)

    midis = [load_midi(file) for file in files[40:]]
    cases = [(n, bells(midi.pitched, start_s, 6)) for n, midi in enumerate(midis) for start_s in (20, 40, 60, 80)]
    clips = [samples + rng.normal(0, 0.15, len(samples)).astype(np.float32) for _, samples in cases]
    for name, file in (("shipped", mm.load_hasher()), ("fine-tuned", mm.load_hasher(work / "bells.safetensors"))):
        hashed, heard = list(map(file.hasher.hash_midi, midis)), [file.hasher.hash_audio([clip]) for clip in clips]
        print(name, retrieval(file.space, [hashed[n] for n, _ in cases], heard, [str(n) for n, _ in cases]))


if __name__ == "__main__":
    main()

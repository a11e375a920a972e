"""Train the network of `alignment.octaves` on renders of Lakh files.

    python -m midimatch_spark.training.octaves DATA --out octaves.safetensors

DATA is the folder of research data. Renders take turns: a band with a singer and other instruments, and then each of
the two soundfonts as the file has it.
"""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import torch
from scipy.signal import butter, sosfilt

from midimatch_spark.alignment import octaves
from midimatch_spark.errors import InputError
from midimatch_spark.media.audio import RATE, at_level
from midimatch_spark.media.midi import load_midi
from midimatch_spark.media.synthesis import synthesize
from midimatch_spark.media.weights import Weights
from midimatch_spark.rendering.performance import Take, in_a_room
from midimatch_spark.training.charts import MORE_MIDI, unpacked

SOUNDFONTS = [f"/usr/share/sounds/sf2/{name}.sf2" for name in ("FluidR3_GM", "TimGM6mb")]  # as Debian has them


class Render(NamedTuple):
    """`kind` is 0 for the band, and else counts the soundfonts from 1. The `notes` are as they sound."""

    kind: int
    notes: np.ndarray
    peaks: np.ndarray


def renders(files: Sequence[Path], soundfonts: Sequence[str], rng: np.random.Generator) -> Iterator[Render]:
    """Play 25 s of each file that is usable."""
    for number, file in enumerate(files):
        try:
            take = Take(load_midi(file), 25, rng)
        except InputError:
            continue
        if not take.usable:
            continue
        notes = take.notes[take.in_take]
        if kind := number % 3:
            dry = synthesize(notes, take.controls, end_s=take.duration_s, soundfont=soundfonts[kind - 1])
            samples = in_a_room(dry, rng)
        else:
            mix = sum(at_level(stem) * 10 ** rng.normal(0, 0.15) for stem in take.stems(soundfonts[1:], rng))
            samples = sosfilt(butter(2, rng.uniform(30, 110), "high", fs=RATE, output="sos"), mix).astype(np.float32)
        yield Render(kind, notes, octaves.peaks_of(samples))


def train(made: Sequence[Render], steps: int = 3000) -> octaves.Network:
    """Learn from a few notes of one part at a time. No input says which octave is the file's, so none is moved."""
    torch.manual_seed(0)
    rng = np.random.default_rng(0)
    parts = []  # the inputs of each, and how often it is drawn
    for render in made:
        if len((trial := octaves.Trial(render.notes, render.peaks)).parts):
            astray = rng.choice([-1, 0, 1], len(trial.parts), p=[0.03, 0.94, 0.03])
            for shifts, together, often in ((astray, False, 3), (0 * astray, True, 1)):
                inputs = trial.inputs(shifts, together=together)
                parts += [(inputs[trial.owner == n], often) for n in range(len(trial.parts))]
    counts = np.array([len(inputs) for inputs, _ in parts])
    chances = np.sqrt(counts) * [often for _, often in parts]
    drawn = rng.choice(len(parts), (steps, 32, 1), p=chances / chances.sum())
    batches = (np.cumsum(counts) - counts)[drawn] + rng.integers(0, counts[drawn], (steps, 32, 8))
    notes = torch.from_numpy(np.concatenate([inputs for inputs, _ in parts]))
    unmoved = octaves.SHIFTS.tolist().index(0)
    layers = torch.nn.ModuleList([torch.nn.Linear(notes.shape[2], 48), torch.nn.Linear(48, 24), torch.nn.Linear(24, 1)])
    model = torch.nn.Sequential(layers[0], torch.nn.ReLU(), layers[1], torch.nn.ReLU(), layers[2])
    optimizer = torch.optim.AdamW(model.parameters(), weight_decay=0.2)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.008, total_steps=steps)
    for batch in torch.from_numpy(batches):
        optimizer.zero_grad()
        (-model(notes[batch])[..., 0].mean(1).log_softmax(1)[:, unmoved].mean()).backward()
        optimizer.step()
        schedule.step()
    return {name: array.numpy() for name, array in layers.state_dict().items()}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--files", type=int, default=240, help="how many to render")
    parser.add_argument("--soundfonts", nargs=2, default=SOUNDFONTS)
    args = parser.parse_args(argv)
    torch.set_num_threads(1)
    rng = np.random.default_rng(0)
    with TemporaryDirectory() as work:
        files = unpacked(args.data / MORE_MIDI, Path(work))
        made = list(renders([files[n] for n in rng.permutation(len(files))[: args.files]], args.soundfonts, rng))
    Weights({"purpose": "octaves"}, train(made)).save(args.out)
    print(f"Wrote {args.out}, from {len(made)} renders")


if __name__ == "__main__":
    main()

"""Train the networks that listen for single notes, and those that give notes and the lead melody their confidence.

    python -m midimatch_spark.training.notes DATA --work WORK --out notes.safetensors

It reads only DATA's `train` folders. A quarter of the rendered songs are held out, and the printed figures are theirs.
A run that is started again takes its renders and alignments from WORK.
"""

import argparse
import warnings
import zlib
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import torch

import midimatch_spark
from midimatch_spark.alignment.hearing import PURPOSE
from midimatch_spark.features import cqt
from midimatch_spark.features.network import Network, Networks, weights_of
from midimatch_spark.media.midi import load_midi
from midimatch_spark.media.weights import Weights
from midimatch_spark.rendering.imitation import imitate_analysis
from midimatch_spark.reranking.judge import Matcher
from midimatch_spark.training import bands, hearing, note_confidence
from midimatch_spark.training.charts import Pair, kept
from midimatch_spark.training.hearing import Known
from midimatch_spark.training.melody import sung_songs, train_melody
from midimatch_spark.training.piano import SOUNDFONTS, performances

_BAND_CLIPS = 480
_STEPS, _MELODY_STEPS = 12_000, 600


def known_recordings(file: Matcher, data: Path, work: Path, soundfonts: Sequence[str]) -> Iterator[Known]:
    """Pianists, their performances on other instruments, and bands."""
    for number, one in enumerate(performances(file, data, work, soundfonts)):
        rng, song = np.random.default_rng(number), one.score.stem
        if one.alignment.accepted:
            samples = bands.as_recorded(one.samples, rng)
            yield Known(song, "piano", samples, load_midi(one.played).pitched, [Pair(one.score, 0, one.alignment)])
        make = partial(bands.chamber_clip, file, one.score, one.played, soundfonts, rng)
        for clip in kept(work / f"chamber/{song}.pickle", make):
            if clip.own:
                yield Known(song, "chamber", clip.samples.astype(np.float32), clip.played, clip.own)
    for clip in bands.band_clips(file, data, work, soundfonts, _BAND_CLIPS):
        for kind, pairs in (("band", clip.own), ("others", clip.others)):
            if pairs:
                yield Known(clip.song, kind, clip.samples.astype(np.float32), clip.played, pairs)


def is_held_out(known: Known) -> bool:
    return zlib.crc32(known.song.encode()) % 4 == 0


def as_analysis(known: Known, rng: np.random.Generator) -> Known:
    """The same recording as an imitated analysis. Its files keep the alignments that the samples gave them."""
    assert isinstance(known.recording, np.ndarray)
    return known._replace(recording=imitate_analysis(cqt.cqt(known.recording), rng))


def train_hearing(recordings: Sequence[Known], rng: np.random.Generator, steps: int = _STEPS) -> dict[str, Network]:
    def starts(known: Known) -> Iterator[hearing.Examples]:
        return hearing.start_examples(known, {"piano": 1500, "chamber": 500}.get(known.kind, 250), rng)

    def ends(known: Known) -> Iterator[hearing.Examples]:
        return hearing.end_examples(known, 600 if known.kind == "piano" else 100, rng)

    def starts_in_analysis(known: Known) -> Iterator[hearing.Examples]:
        return hearing.start_examples(as_analysis(known, rng), 120, rng)

    with_own_ends = [known for known in recordings if known.kind != "chamber"]  # those have a pianist's
    return {
        "starts": hearing.trained(recordings, starts, rng, hidden=48, steps=steps),
        "ends": hearing.trained(with_own_ends, ends, rng, hidden=24, steps=steps // 4),
        "starts_in_analysis": hearing.trained(recordings, starts_in_analysis, rng, hidden=24, steps=steps // 4),
    }


def train_confidences(
    recordings: Sequence[Known],
    on_records: Sequence[np.ndarray],
    networks: Networks,
    rng: np.random.Generator,
    steps: int = _STEPS,
) -> dict[str, Network]:
    """`networks` are those of `train_hearing`."""
    files = [(is_held_out(known), one) for known in recordings for one in note_confidence.judged(known, networks)]
    learnt = [one for held_out, one in files if not held_out]
    found = {
        "notes": note_confidence.train_notes(learnt, rng, steps // 8),
        "lacking": note_confidence.train_lacking(learnt, on_records),
    }
    note_confidence.report([one for held_out, one in files if held_out], found)
    return found


def train_all(file: Matcher, data: Path, work: Path, soundfonts: Sequence[str]) -> Weights:
    """The hasher's `file` aligns the transcriptions."""
    rng = np.random.default_rng(0)
    recordings = list(known_recordings(file, data, work, soundfonts))
    networks = train_hearing([known for known in recordings if not is_held_out(known)], rng)
    on_records = list(note_confidence.parts_on_records(file, data, work, networks))
    networks |= train_confidences(recordings, on_records, networks, rng)
    songs = list(sung_songs(file, data, work))
    networks["notes_in_analysis"] = note_confidence.train_in_analysis(songs, networks)
    networks["melody"] = train_melody(songs, rng, _MELODY_STEPS)
    return weights_of(PURPOSE, networks)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--work", type=Path, required=True)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--soundfonts", nargs="+", default=SOUNDFONTS)
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    warnings.filterwarnings("ignore", module="torch.nn.init")
    train_all(midimatch_spark.load_hasher(), args.data, args.work, args.soundfonts).save(args.out)
    print(f"Wrote {args.out}")


if __name__ == "__main__":
    main()

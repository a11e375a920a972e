"""Train the networks of `labels`, which make the lead sheets.

    python -m midimatch_spark.training.lead_sheets DATA --work WORK --out lead_sheets.safetensors

It reads only DATA's `train` folders. Songs are dealt into three folds by title, and each network has a member for each
fold, trained on the other two. Later networks, the confidences and the printed figures all use the answers of the
member that never saw the song. A run that is started again takes its alignments from WORK.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch

import midimatch_spark
from midimatch_spark.labels.network import PURPOSE
from midimatch_spark.media.weights import Weights
from midimatch_spark.reranking.judge import Matcher
from midimatch_spark.training import charts
from midimatch_spark.training.chart_songs import songs_of
from midimatch_spark.training.sheet_bars import find_beats, train_bars
from midimatch_spark.training.sheet_chords import find_chords, train_chord_details, train_chords
from midimatch_spark.training.sheet_keys import train_keys
from midimatch_spark.training.sheet_parts import part_examples, sung_pairs, train_lyrics, train_parts
from midimatch_spark.training.sheet_sections import train_sections


def train_all(file: Matcher, data: Path, work: Path) -> Weights:
    """Train each network on the answers of those before it. The hasher's `file` aligns the transcriptions."""
    networks = train_parts(part_examples(data, work))
    songs = songs_of(charts.chart_tracks(file, data, work, "train"), networks)
    networks |= train_bars(songs)
    networks |= find_beats(songs, networks)
    networks |= train_chords(songs) | train_chord_details(songs)
    networks |= find_chords(songs, networks) | train_sections(songs) | train_keys(songs)
    networks |= train_lyrics(charts.kept(work / "sung.pickle", partial(sung_pairs, file, data, work)), networks)
    arrays = {
        f"{name}.{part}": array.astype(np.float16 if network.first.size else np.float32)
        for name, network in networks.items()
        for part, array in network._asdict().items()
    }
    return Weights({"purpose": PURPOSE}, arrays)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--work", type=Path, required=True)
    parser.add_argument("--out", type=Path, required=True)
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    warnings.filterwarnings("ignore", module="mir_eval|torch.nn.init")
    train_all(midimatch_spark.load_hasher(), args.data, args.work).save(args.out)
    print(f"Wrote {args.out}")


if __name__ == "__main__":
    main()

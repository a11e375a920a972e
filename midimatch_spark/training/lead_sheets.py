"""Train the networks of `labels`, which make the lead sheets.

    python -m midimatch_spark.training.lead_sheets DATA --work WORK --out lead_sheets.safetensors [--only STAGE ...]

It reads only DATA's `train` folders. Songs are dealt into three folds by title, and each network has a member for each
fold, trained on the other two. Later networks, the confidences and the printed figures all use the answers of the
member that never saw the song. A run that is started again takes its alignments from WORK.

With --only, the other stages keep their shipped networks. When the aligner has changed, remove the alignments from WORK
and train `beats`, which fits the confidences of the beats.
"""

import argparse
import warnings
from collections.abc import Collection, Sequence
from functools import partial
from pathlib import Path

import torch

import midimatch_spark
from midimatch_spark.features.network import weights_of
from midimatch_spark.labels.shipped import PURPOSE, shipped_networks
from midimatch_spark.reranking.judge import Matcher
from midimatch_spark.training import charts, piano, sheet_beats, sheet_chords, sheet_parts
from midimatch_spark.training.chart_songs import Song, songs_of
from midimatch_spark.training.folds import Networks
from midimatch_spark.training.recitals import pianists, swaying_bands
from midimatch_spark.training.sheet_bars import train_bars
from midimatch_spark.training.sheet_downbeats import downbeat_examples, train_downbeats
from midimatch_spark.training.sheet_keys import train_keys
from midimatch_spark.training.sheet_sections import find_sections, train_sections
from midimatch_spark.training.sheet_spellings import fit_spelt_confidence

STAGES = ("parts", "downbeats", "bars", "beats", "chords", "sections", "keys", "lyrics")


def train_all(file: Matcher, data: Path, work: Path, soundfonts: Sequence[str], stages: Collection[str]) -> Networks:
    """Train each stage on the answers of those before it. The hasher's `file` aligns the transcriptions."""
    networks = {} if set(stages) == set(STAGES) else dict(shipped_networks())
    if "parts" in stages:
        networks |= sheet_parts.train_parts(sheet_parts.part_examples(data, work))
    if "downbeats" in stages:
        networks |= train_downbeats(downbeat_examples(data, work))
    songs = songs_of(charts.chart_tracks(file, data, work, "train"), networks)
    if "bars" in stages:
        networks |= train_bars(songs)
    if "beats" in stages:
        scored, captured = pianists(piano.performances(file, data, work, soundfonts), networks)
        networks |= sheet_beats.fit_tracked_confidence(songs, [*captured, *swaying_bands(songs, networks)], networks)
        networks |= sheet_beats.train_score_confidence(songs, scored)
    if {"chords", "sections", "keys"} & set(stages):
        networks = with_those_on_beats(songs, networks, stages)
    if "lyrics" in stages:
        sung = charts.kept(work / "sung.pickle", partial(sheet_parts.sung_pairs, file, data, work))
        networks |= sheet_parts.train_lyrics(sung, networks)
    return networks


def with_those_on_beats(songs: list[Song], earlier: Networks, stages: Collection[str]) -> Networks:
    """Add the stages whose steps are the songs' beats or bars."""
    networks = dict(earlier)
    sheet_beats.find_beats(songs, networks)
    if "chords" in stages:
        networks |= sheet_chords.train_chords(songs) | sheet_chords.train_bass_notes(songs)
        networks |= sheet_chords.train_sevenths(songs, networks)
        networks |= sheet_chords.fit_chord_confidence(songs, networks) | fit_spelt_confidence(songs, networks)
    if "sections" in stages:
        networks |= train_sections(songs)
    if "keys" in stages:
        sheet_chords.find_chords(songs, networks)
        find_sections(songs, networks)
        networks |= train_keys(songs)
    return networks


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--work", type=Path, required=True)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--only", nargs="+", choices=STAGES, default=STAGES, metavar="STAGE", help=", ".join(STAGES))
    parser.add_argument("--soundfonts", nargs="+", default=piano.SOUNDFONTS, help="that render the pianists")
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    warnings.filterwarnings("ignore", module="mir_eval|torch.nn.init")
    networks = train_all(midimatch_spark.load_hasher(), args.data, args.work, args.soundfonts, args.only)
    weights_of(PURPOSE, networks).save(args.out)
    print(f"Wrote {args.out}")


if __name__ == "__main__":
    main()

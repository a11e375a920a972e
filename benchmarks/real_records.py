"""Matching on real records, or on real analyses, with strangers as wrong pairs.

    python benchmarks/real_records.py records|analyses DATA CACHE [--hasher FILE] [--moved N]

The MIDI files are those of the test halves, and the recordings are those of both halves. `analyses` is the Million Song
tracks and the chart hits together. `genres.csv` has the artists' genres. `accepted_list.py` says how pairs are counted,
and `among_a_million.py` how that is projected.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from among_a_million import accepted_among_a_million, report_losses
from real_data import KEYS, OWN_RECORD, Matching, share
from real_stores import HERE, RealStore

from midimatch_spark.alignment.aligner import transposed


def outcomes(store: RealStore, pairs: pd.DataFrame, read) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each listed pair, and the wrong candidates. A pair that is no candidate is not first."""
    pairs = store.matching.weighed(pairs, pairs.midi.nunique(), read, store.recordings)
    wrong = pairs[store.labels.is_wrong(pairs)]
    listed = store.labels.listed.merge(pairs, how="left", on=KEYS)
    listed["first"] = listed.log_odds > listed.midi.map(wrong.groupby("midi").log_odds.max()).fillna(-np.inf)
    return listed.assign(accepted=listed.accepted.eq(True)), wrong


def report_wrong(store: RealStore) -> None:
    pairs = store.strangers_pairs
    wrong = pairs[store.labels.is_wrong(pairs)]
    print(f"\nThe strangers' {len(store.strangers) * len(store.recordings):,} pairs")
    for e_value in (0.1, 0.01, 0.001):
        found = (wrong.p_value * store.size < e_value).sum()
        print(f"  e-value under {e_value}: {found}, of {e_value * len(store.strangers):.1f} predicted")
    print(f"  looked at for each MIDI file: {wrong.verified.sum() / len(store.strangers):.1f}")
    for pair in wrong.nsmallest(10, "p_value").itertuples():
        print(f"  {pair.log_odds:5.1f} {pair.p_value:7.0e} {pair.midi} | {store.labels.name_of(pair.audio)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("kind", choices=("records", "analyses"))
    for name in ("data", "cache"):
        parser.add_argument(name, type=lambda path: Path(path).absolute())
    parser.add_argument("--hasher", default="default")
    parser.add_argument("--half", choices=("test", "train"), default="test")
    parser.add_argument("--moved", type=int, help="also match the files moved by these semitones")
    args = parser.parse_args()

    store = RealStore(Matching(args.hasher, args.cache), args.data, args.kind, args.half)
    listed, wrong = outcomes(store, store.pairs, store.read)
    listed["million"] = accepted_among_a_million(store)
    own = listed[listed.kind.isin(OWN_RECORD)]
    groups = [("own record", own), *listed.groupby("kind")]
    if args.kind == "records":
        genres = pd.read_csv(HERE / "genres.csv", comment="#").set_index("artist").genre
        groups += own.groupby(own.audio.map(lambda name: store.labels.sources[name].artist).map(genres).fillna("other"))
    for name, rows in groups:
        print(f"{name}: first {share(rows['first'])}, accepted {share(rows.accepted)}, million {share(rows.million)}")
    print(f"accepted pairs that are right: {listed.accepted.sum()} of {listed.accepted.sum() + wrong.accepted.sum()}")
    report_losses(store)
    if args.moved:
        midis = {path: store.read(path) for path in store.midis}
        midis = {path: replace(midi, notes=transposed(midi.notes, args.moved)) for path, midi in midis.items()}
        hashed = {path: store.matching.hash_midi(midi) for path, midi in midis.items()}
        moved, _ = outcomes(store, store.matched(hashed, midis.get), midis.get)
        print(f"moved by {args.moved:+d}: accepted {share(moved.accepted[own.index])}")
    report_wrong(store)


if __name__ == "__main__":
    main()

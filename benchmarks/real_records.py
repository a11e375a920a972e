"""Matching on real records, or on real analyses, with strangers as wrong pairs.

    python benchmarks/real_records.py records|analyses DATA CACHE [--hasher FILE] [--moved N] [--search-strangers]

The MIDI files are those of the test halves and the strangers, and the recordings are those of both halves. `analyses`
is the Million Song tracks and the chart hits together. A pair whose titles are alike and that is not listed counts
neither way. `related.csv` lists the strangers that are covers or quotations, and `genres.csv` the artists' genres.

*Among a million* is a projection. The pair is searched again at the cut-offs of a million, and must then be verified,
be accepted at that size, and be a candidate: strong, or so near that under 40 in a million of the strangers' pairs are
nearer.
"""

import argparse
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from real_data import MILLION, OWN_RECORD, Matching, share, song_of, sources, strangers, truth_of

from midimatch_spark.alignment.aligner import transposed
from midimatch_spark.media.midi import load_midi, read_midi
from midimatch_spark.searching.plan import SearchPlan
from midimatch_spark.training.songs import related_songs

HERE = Path(__file__).parent
KEYS = ["midi", "audio"]


class Benchmark:
    def __init__(self, args: argparse.Namespace) -> None:
        self.matching = matching = Matching(args.hasher, args.cache)
        self.sources, self.truth = sources(args.data, args.kind), truth_of(args.data, args.kind, args.half)
        self.recordings = matching.kept(
            args.kind, lambda: {name: matching.hash_recording(one.read()) for name, one in self.sources.items()}
        )
        files = {path: Path(path).read_bytes() for path in self.truth.midi}
        self.midis = matching.kept(f"{args.kind}-{args.half}", lambda: matching.hash_files(files))
        self.plan, self.read = matching.plan(list(self.recordings.values())), cache(load_midi)
        self.size = matching.size_of(self.recordings.values())
        self.listed = self.truth[self.truth.audio.isin(self.recordings) & (self.truth.kind != "same-title")]

    def may_be_right(self, titles: pd.Series, pairs: pd.DataFrame) -> np.ndarray:
        """Whether each pair's recording has a title like the one in `titles`."""
        mine, theirs = pd.factorize(titles), pd.factorize(pairs.audio.map(lambda name: self.sources[name].title))
        names = ([title.replace("/", " ") for title in side[1]] for side in (mine, theirs))
        return related_songs(*names)[mine[0], theirs[0]]

    def outcomes(self, midis: dict, read) -> tuple[pd.DataFrame, pd.DataFrame]:
        """A row for each listed pair, and the wrong candidates. A pair that is no candidate is not first."""
        pairs = self.matching.pairs(midis, read, self.recordings, self.plan)
        pairs["accepted"] = self.matching.accepted(pairs, self.size)
        titles = self.listed.set_index("midi").audio.map(lambda name: self.sources[name].title)
        others = pairs[pairs.merge(self.truth.drop_duplicates(KEYS), how="left", on=KEYS).kind.isna()]
        wrong = others[~self.may_be_right(others.midi.map(titles.groupby(level=0).first()).fillna(""), others)]
        listed = self.listed.merge(pairs, how="left", on=KEYS)
        listed["first"] = listed.log_odds > listed.midi.map(wrong.groupby("midi").log_odds.max()).fillna(-np.inf)
        return listed.assign(accepted=listed.accepted.eq(True)), wrong

    def alone(self, plan: SearchPlan) -> pd.DataFrame:
        """Each listed pair, searched by itself. It is verified only if it is near enough for any rank."""
        plan = plan._replace(verify_first=0, precheck_after=0)
        each = [
            self.matching.pairs({midi: self.midis[midi]}, self.read, {audio: self.recordings[audio]}, plan)
            for midi, audio in self.listed[KEYS].drop_duplicates().to_numpy()
        ]
        return self.listed.merge(pd.concat([one for one in each if len(one)]), how="left", on=KEYS)

    def among_a_million(self, wrong_distances: np.ndarray, searched: int) -> tuple[pd.Series, pd.Series]:
        """Which listed pairs would be accepted, and which would be with `--exhaustive`."""
        plan = self.matching.plan(list(self.recordings.values()), MILLION)

        def accepted(found: pd.DataFrame) -> pd.Series:
            nearer = np.searchsorted(np.sort(wrong_distances), found.hash_distance) * MILLION / searched
            is_candidate = plan.is_strong(found.hash_distance) | (nearer < plan.top_k)
            return self.matching.accepted(found, MILLION * self.size // len(self.recordings)) & is_candidate

        return accepted(self.alone(plan)), accepted(self.alone(SearchPlan(1)))

    def wrong_pairs(self, files: dict[str, bytes], verify: bool) -> pd.DataFrame:
        midis = self.matching.kept("strangers", lambda: self.matching.hash_files(files))
        pairs = self.matching.pairs(
            midis, lambda name: read_midi(files[name]), self.recordings, self.plan, verify=verify
        )
        return pairs[~self.may_be_right(pairs.midi.map(lambda name: song_of(name).partition("/")[2]), pairs)]


def report_wrong(benchmark: Benchmark, wrong: pd.DataFrame, midis: int) -> None:
    among, related = benchmark.size, pd.read_csv(HERE / "related.csv", comment="#")
    titles = wrong.audio.map(lambda name: benchmark.sources[name].title)
    is_related = (wrong.midi.map(song_of) + "|" + titles).isin(related.stranger + "|" + related.recording)
    print(f"\nThe strangers' {midis * len(benchmark.recordings):,} pairs; in brackets, without those of related.csv")
    counts = {"accepted": benchmark.matching.accepted(wrong, among)}
    counts |= {f"e-value under {e}, {e * midis:.1f} predicted": wrong.p_value * among < e for e in (0.1, 0.01, 0.001)}
    for name, flags in counts.items():
        print(f"  {name}: {flags.sum()} ({flags[~is_related].sum()})")
    print(f"  verified for each MIDI file: {wrong.verified.sum() / midis:.1f}")
    for pair in wrong.nsmallest(10, "p_value").itertuples():
        print(
            f"  {pair.log_odds:5.1f} {pair.p_value:7.0e} {pair.midi} | {' - '.join(benchmark.sources[pair.audio][:2])}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("kind", choices=("records", "analyses"))
    for name in ("data", "cache"):
        parser.add_argument(name, type=lambda path: Path(path).absolute())
    parser.add_argument("--hasher", default="default")
    parser.add_argument("--half", choices=("test", "train"), default="test")
    parser.add_argument("--moved", type=int, help="also match the files moved by these semitones")
    parser.add_argument("--search-strangers", action="store_true", help="and do not judge them, which is quicker")
    args = parser.parse_args()

    benchmark, files = Benchmark(args), strangers(args.data)
    listed, others = benchmark.outcomes(benchmark.midis, benchmark.read)
    wrong = benchmark.wrong_pairs(files, verify=not args.search_strangers)
    searched = len(files) * len(benchmark.recordings)
    listed["million"], listed["exhaustive"] = benchmark.among_a_million(wrong.hash_distance.to_numpy(), searched)
    own = listed[listed.kind.isin(OWN_RECORD)]
    groups = [("own record", own), *listed.groupby("kind")]
    if args.kind == "records":
        genres = pd.read_csv(HERE / "genres.csv", comment="#").set_index("artist").genre
        groups += own.groupby(own.audio.map(lambda name: benchmark.sources[name].artist).map(genres).fillna("other"))
    for name, rows in groups:
        print(f"{name}: first {share(rows['first'])}, accepted {share(rows.accepted)}, million {share(rows.million)}")
    print(f"among a million, searched exhaustively and all verified: {share(own.exhaustive)}")
    print(f"accepted pairs that are right: {listed.accepted.sum()} of {listed.accepted.sum() + others.accepted.sum()}")
    if args.moved:
        midis = {path: benchmark.read(path) for path in own.midi}
        midis = {path: replace(midi, notes=transposed(midi.notes, args.moved)) for path, midi in midis.items()}
        moved, _ = benchmark.outcomes(
            {path: benchmark.matching.hash_midi(midi) for path, midi in midis.items()}, midis.get
        )
        print(f"moved by {args.moved:+d}: accepted {share(moved.accepted[own.index])}")
    if not args.search_strangers:
        report_wrong(benchmark, wrong, len(files))
    listed.to_csv(args.cache / f"{args.kind}-{args.half}-{Path(args.hasher).stem}.csv", index=False)


if __name__ == "__main__":
    main()

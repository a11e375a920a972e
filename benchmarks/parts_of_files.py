"""Whether a part of a file is matched: songs in albums, excerpts in mixes, other tempi, and drums that match nothing.

    python benchmarks/parts_of_files.py DATA CACHE [--hasher FILE] [--half train] [--only NAME...]

Each row starts from the pairs that are accepted unchanged, in a store of all the recordings of their kind. The changed
recordings or MIDI files are then searched among those same others. An album is ten whole recordings or analyses end to
end, and a mix is 24 clips of 30 s. Wrong pairs are strangers', and are held against what the e-values predict.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from real_data import OWN_RECORD, Matching, share, song_of, strangers
from real_stores import RealStore

from midimatch_spark.hashing.space import Hashed
from midimatch_spark.media.analysis import Analysis
from midimatch_spark.media.midi import read_midi
from midimatch_spark.media.recordings import duration_of
from midimatch_spark.training.songs import related_songs

ALBUM, MIX, CLIP_HASHES = 10, 24, 200
STRANGERS, DRUM_PARTS = 300, 100
ROWS = ("albums", "mixes", "tempi", "drums")


def joined(recordings):
    """End to end. Gives the whole, and where each starts and ends."""
    edges_s = np.cumsum([0, *map(duration_of, recordings)])
    if not isinstance(recordings[0], Analysis):
        return np.concatenate([samples / samples.std() * 0.1 for samples in recordings]), edges_s
    moved = [
        one._replace(starts_s=one.starts_s + at_s, beats_s=one.beats_s + at_s)
        for one, at_s in zip(recordings, edges_s, strict=False)
    ]
    arrays = (np.concatenate([getattr(one, name) for one in moved]) for name in (*Analysis._fields[:4], "textures"))
    *segments, textures = arrays
    return Analysis(*segments, float(edges_s[-1]), textures=textures), edges_s


class Collection:
    """The recordings of one kind, and the pairs that are accepted among them."""

    def __init__(self, args: argparse.Namespace, kind: str) -> None:
        self.kind = kind
        self.matching = Matching(args.hasher, args.cache)
        self.store = store = RealStore(self.matching, args.data, kind, args.half)
        self.sources = store.labels.sources
        self.recordings = store.recordings
        self.midis = store.midis
        self.read = store.read
        self.plan = store.plan
        self.size = store.size
        self.strangers = strangers(args.data)
        truth = store.labels.listed
        own = truth[truth.kind.isin(OWN_RECORD) & truth.audio.isin(self.recordings)]
        found = self.each_alone(
            (row.midi, self.midis[row.midi], self.read(row.midi), row.audio, self.recordings[row.audio])
            for row in own.itertuples()
        )
        self.accepted = found[found.accepted]

    def each_alone(self, pairs, added: dict[str, Hashed] | None = None) -> pd.DataFrame:
        """Search and judge single pairs, and weigh them among the store's wrong ones, with some recordings `added`."""
        plan = self.plan._replace(verify_first=0)
        found = pd.concat(
            self.matching.pairs({name: hashed}, {name: midi}.get, {audio: recording}, plan)
            for name, hashed, midi, audio, recording in pairs
        )
        wrong = self.store.pairs[self.store.labels.is_wrong(self.store.pairs)]
        recordings = self.recordings | (added or {})
        weighed = self.matching.weighed(pd.concat([found, wrong]), len(self.midis), self.read, recordings)
        return weighed[: len(found)].reset_index(drop=True)

    def in_longer_files(self, name: str, size: int, *, of_clips: bool) -> None:
        like = [key for key, one in self.recordings.items() if (len(one.hashes) <= CLIP_HASHES) == of_clips]
        wanted, rng = self.accepted[self.accepted.audio.isin(like)], np.random.default_rng(0)
        songs, others = sorted(set(wanted.audio)), sorted(set(like) - set(wanted.audio))
        members = [*songs, *rng.permutation(others)[: -len(songs) % size]]
        longer, places = {}, {}
        for number, group in enumerate(rng.permutation(members).reshape(-1, size)):
            whole, edges_s = joined([self.sources[key].read() for key in group])
            longer[f"{name}-{number}"] = self.matching.hash_recording(whole)
            places |= {key: (f"{name}-{number}", *edges_s[n : n + 2]) for n, key in enumerate(group)}
        homes = [places[key] for key in wanted.audio]
        found = self.each_alone(
            (
                (midi, self.midis[midi], self.read(midi), home, longer[home])
                for midi, (home, *_) in zip(wanted.midi, homes, strict=True)
            ),
            longer,
        )
        start_s, end_s = np.array([span for _, *span in homes]).T
        inside_s = (np.minimum(found.audio_end_s, end_s) - np.maximum(found.audio_start_s, start_s)).clip(0)
        beyond_s = (found.audio_end_s - found.audio_start_s - inside_s)[found.accepted]
        covered = (inside_s / (wanted.audio_end_s - wanted.audio_start_s).to_numpy()).clip(0, 1)[found.accepted]
        print(f"{self.kind}, {name}: still accepted {share(found.accepted)}", end="; ")
        print(f"spans cover {covered.mean():.0%} of the span alone, and reach {beyond_s.median():.1f} s", end=" ")
        print(f"(median; 9 in 10 under {beyond_s.quantile(0.9):.1f} s) into the neighbours")

        hashed = self.matching.kept("strangers", lambda: self.matching.hash_files(self.strangers))
        titles = [self.sources[key].title.replace("/", " ") for key in members]
        unrelated = ~related_songs([song_of(key) for key in hashed], titles).any(axis=1)
        chosen = {key: hashed[key] for key in np.array(list(hashed))[unrelated][:STRANGERS]}
        pairs = self.matching.pairs(
            chosen, lambda key: read_midi(self.strangers[key]), longer, self.plan._replace(verify_first=0)
        )
        predicted_against_found(pairs, len(chosen) * self.matching.size_of(longer.values()), (3e-3, 1e-3))

    def at_other_tempi(self) -> None:
        wanted = (
            self.accepted[self.accepted.audio_count <= CLIP_HASHES] if self.kind == "records" else self.accepted[::2]
        )
        for name, tempo in (("2/3", 2 / 3), ("3/2", 3 / 2)):
            midis = [replace(midi, notes=played_at(midi.notes, tempo)) for midi in map(self.read, wanted.midi)]
            found = self.each_alone(
                (path, self.matching.hash_midi(midi), midi, audio, self.recordings[audio])
                for path, midi, audio in zip(wanted.midi, midis, wanted.audio, strict=True)
            )
            print(f"{self.kind}, at {name} of the tempo: still accepted {share(found.accepted)}")

    def drum_parts(self) -> None:
        """A stranger's drums, with 8 to 64 of its pitched notes: in a row, or from all over."""
        rng, parts = np.random.default_rng(0), {}
        for name, data in self.strangers.items():
            if (
                len(parts) < DRUM_PARTS
                and data.startswith(b"MThd")
                and (midi := read_midi(data)).notes["drum"].sum() > 300
            ):
                kept, pitched, count = (
                    midi.notes["drum"].copy(),
                    np.flatnonzero(~midi.notes["drum"]),
                    8 << len(parts) % 4,
                )
                kept[
                    rng.choice(pitched, count) if len(parts) % 8 < 4 else pitched[rng.integers(len(pitched)) :][:count]
                ] = True
                parts[name] = replace(midi, notes=midi.notes[kept])
        hashed = {name: self.matching.hash_midi(midi) for name, midi in parts.items()}
        pairs = self.matching.pairs(hashed, parts.get, self.recordings, self.plan)
        accepted = self.matching.weighed(pairs, len(parts), parts.get, self.recordings).accepted.sum()
        print(f"{self.kind}, {len(parts)} drum parts: {accepted} accepted")
        predicted_against_found(pairs, len(parts) * self.size, (1e-3, 1e-4, 1e-5))


def played_at(notes: np.ndarray, tempo: float) -> np.ndarray:
    notes = notes.copy()
    for name in ("start_s", "end_s", "release_s"):
        notes[name] /= tempo
    return notes


def predicted_against_found(pairs: pd.DataFrame, searched: int, shares: tuple[float, ...]) -> None:
    counts = (f"{(pairs.p_value < one).sum()} under {one:g} ({one * searched:.1f} predicted)" for one in shares)
    print(f"  p-values of {searched:,} wrong pairs: {', '.join(counts)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name in ("data", "cache"):
        parser.add_argument(name, type=lambda path: Path(path).absolute())
    parser.add_argument("--hasher", default="default")
    parser.add_argument("--half", choices=("test", "train"), default="test")
    parser.add_argument("--only", nargs="+", choices=ROWS, default=ROWS)
    args = parser.parse_args()
    for kind in ("records", "analyses"):
        collection = Collection(args, kind)
        if "albums" in args.only:
            collection.in_longer_files("albums", ALBUM, of_clips=False)
        if "mixes" in args.only and kind == "records":
            collection.in_longer_files("mixes", MIX, of_clips=True)
        if "tempi" in args.only:
            collection.at_other_tempi()
        if "drums" in args.only:
            collection.drum_parts()


if __name__ == "__main__":
    main()

"""How right the accepted list is: beside another release, and against what its q-values promise.

    python benchmarks/accepted_list.py releases DATA WORK OTHER
    python benchmarks/accepted_list.py promise DATA CACHE [FOLDER...]

`releases` runs `match` with this checkout and with OTHER: on the strangers with 24 matched files among them, against
the audio and against the analyses of both halves, and on `records/test` and `msd/test` as they are.

`promise` draws stores in which 2%, 20% and 80% of the MIDI files have a match, and counts the wrong pairs. A file loses
its match by losing those pairs. Each FOLDER is one more collection, with a `truth.csv`, its MIDI files in `midi` or
`scores`, and `audio`.

`real_stores.py` says which pairs of real records count as right and as wrong.
"""

import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
from real_data import KEYS, OWN_RECORD, SETS, Matching, share
from real_stores import Labels, RealStore
from releases import THIS, Release

from midimatch_spark.media.audio import read_audio
from midimatch_spark.media.midi import load_midi

MATCHED = 24
DRAWS = 30


def analyses_as_files(data: Path, work: Path, name: str, half: str) -> Path:
    if not (folder := work / f"{name}-{half}").exists():
        tool = data.parent / "tools/make_msd_files.py"
        subprocess.run([sys.executable, tool, data / name / half / "tracks.parquet", folder], check=True)
    return folder


def compare_releases(data: Path, work: Path, other: Path) -> None:
    releases = Release(THIS, work), Release(other, work)
    with tarfile.open(data / "records/test/strangers.tar.xz") as archive:
        archive.extractall(work / "strangers", filter="data")
    [strangers] = (work / "strangers").iterdir()
    audio = {
        "records": [data / "records" / half / "audio" for half in ("train", "test")],
        "analyses": [
            analyses_as_files(data, work, name, half) for name in SETS["analyses"] for half in ("train", "test")
        ],
    }
    for kind, folder, own_audio in (
        ("records", "records", audio["records"][1]),
        ("analyses", "msd", audio["analyses"][1]),
    ):
        labels = Labels(data, kind, "test")
        own = labels.listed[labels.listed.kind.isin(OWN_RECORD)]
        few = own.drop_duplicates("audio").drop_duplicates("midi").sample(MATCHED, random_state=0)
        of_the_half = own[own.midi.str.startswith(str(data / folder))]
        stores = {
            f"few-{kind}": (few, [strangers, *few.midi], audio[kind]),
            f"{folder}-test": (of_the_half, [data / folder / "test/midi"], [own_audio]),
        }
        for name, (wanted, midis, recordings) in stores.items():
            for release in releases:
                release.cold(name, "match", "--midi", *midis, "--audio", *recordings, "--out", name)
                pairs = accepted_pairs(release.folder / name, strangers)
                wrong = pairs[labels.is_wrong(pairs)]
                right = labels.is_right(pairs).sum()
                found = wanted.merge(pairs, how="left", on=KEYS).log_odds.notna()
                print(f"{name}, {release.name}: {right} right and {len(wrong)} wrong; accepted {share(found)}")
                for pair in wrong.head(5).itertuples():
                    print(f"  {pair.log_odds:5.1f} {pair.midi[-40:]} | {labels.name_of(pair.audio)}")


def accepted_pairs(store: Path, strangers: Path) -> pd.DataFrame:
    """A row for each copy of a MIDI file."""
    pairs = pd.read_parquet(store / "matches").query("accepted").sort_values("log_odds", ascending=False)
    pairs = pairs.merge(pd.read_parquet(store / "midis", columns=["midi_id", "paths"])).explode("paths")
    audio = pairs.audio_path.map(lambda path: Path(path).stem)
    return pairs.assign(midi=pairs.paths.str.removeprefix(f"{strangers}/"), audio=audio)


def check_promise(name: str, matching: Matching, pairs: pd.DataFrame, midis: list, read, recordings: dict) -> None:
    """`pairs` have the columns `right` and `wrong`."""
    rng = np.random.default_rng(0)
    matched = pairs.midi[pairs.right].unique()
    for prevalence in (0.02, 0.2, 0.8):
        size = min(len(midis), int(len(matched) / prevalence))
        drawn = []
        for _ in range(DRAWS):
            kept = rng.choice(matched, max(round(prevalence * size), 1), replace=False)
            others = rng.choice(np.setdiff1d(midis, kept), size - len(kept), replace=False)
            some = pairs[pairs.midi.isin(kept) | (pairs.midi.isin(others) & pairs.wrong)]
            drawn.append(matching.weighed(some, size, read, recordings))
        weighed = pd.concat(drawn)
        lists = {f"q {q_value}": weighed[weighed.q_value <= q_value] for q_value in (0.1, 0.01)}
        lists["alone"] = weighed[matching.accepted_alone(weighed, matching.size_of(recordings.values()))]
        shares = (
            f"{rule}: {one.wrong.sum() / max((one.right | one.wrong).sum(), 1):.1%} wrong, "
            f"{one.right.sum() / weighed.right.sum():.0%} found"
            for rule, one in lists.items()
        )
        print(f"{name}, {prevalence:.0%} of {size} files matched. {'; '.join(shares)}", flush=True)


def check_promises(data: Path, cache: Path, *folders: Path) -> None:
    matching = Matching("default", cache)
    for kind in SETS:
        store = RealStore(matching, data, kind)
        pairs = pd.concat([store.pairs, store.strangers_pairs])
        pairs = pairs.assign(right=store.labels.is_right(pairs), wrong=store.labels.is_wrong(pairs))
        check_promise(kind, matching, pairs, [*store.midis, *store.strangers], store.read, store.recordings)
    for folder in folders:
        files = [file for name in ("midi", "scores") for file in sorted(folder.glob(f"{name}/*"))]
        midis = matching.hash_files({str(file): file.read_bytes() for file in files})
        recordings = {file.stem: matching.hash_recording(read_audio(str(file))) for file in folder.glob("audio/*")}
        pairs = matching.pairs(midis, load_midi, recordings, matching.plan(list(recordings.values())))
        truth = pd.read_csv(folder / "truth.csv").dropna()
        listed = {(str(folder / row.midi), Path(row.audio).stem) for row in truth.itertuples()}
        right = np.array([pair in listed for pair in zip(pairs.midi, pairs.audio, strict=True)])
        check_promise(folder.name, matching, pairs.assign(right=right, wrong=~right), [*midis], load_midi, recordings)


if __name__ == "__main__":
    if len(sys.argv) < 4 or sys.argv[1] not in ("releases", "promise"):
        sys.exit(__doc__)
    (compare_releases if sys.argv[1] == "releases" else check_promises)(*(Path(one).resolve() for one in sys.argv[2:]))

"""`midimatch pair` on 20,000 messy names against a catalog of a million rows.

    python benchmarks/pairing.py WORD_LIST WORK

The catalog is made up from the words, with common words and titles recurring as they do in real ones. A quarter of
the names are of songs that it lacks: a known title by another artist, or another title by a known artist.
"""

import csv
import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path

import numpy as np

rng = np.random.default_rng(0)


def pick(choices: list) -> str:
    return choices[rng.integers(len(choices))]


def slip(text: str) -> str:
    at, letter = rng.integers(1, len(text) - 1), pick(list("aeiourstln"))
    return (
        text[:at] + pick(["", letter, text[at] * 2]) + text[at + 1 :]
        if rng.random() < 0.75
        else text[: at - 1] + text[at] + text[at - 1] + text[at + 1 :]
    )


def messy_path(artist: str, title: str, number: int) -> str:
    if artist.startswith("The "):
        artist = pick([artist, artist[4:], artist[4:] + ", The"])
    artist = pick([artist, artist.replace("&", "and")]).replace("é", pick(["é", "e"]))
    artist, title = (slip(text) if len(text) > 5 and rng.random() < 0.1 else text for text in (artist, title))
    title += pick([""] * 8 + [" (Live)", " feat. Someone Else"])
    path = pick(
        [
            f"{artist}/{title}",
            f"{artist}/{title}.2",
            f"{artist} - {title}",
            f"{artist} - {title}".replace(" ", "_"),
            f"{artist}/01 {title}",
        ]
    )
    return f"{number}/{pick([path, path, path.lower(), path.upper()])}.mid"


def main() -> None:
    words = [word.title() for word in Path(sys.argv[1]).read_text().split() if word.isalpha() and word.islower()]
    words, work = rng.permutation(words).tolist(), Path(sys.argv[2])

    def phrases(count: int, most: int, skew: float) -> list[str]:
        numbers = (len(words) * rng.random((count, most)) ** skew).astype(int).tolist()
        return [
            " ".join(words[n] for n in row[:size])
            for row, size in zip(numbers, rng.integers(1, most + 1, count), strict=True)
        ]

    bare = sorted(set(phrases(70_000, 2, 1)))
    artists = [pick([name] * 5 + ["The " + name, name.replace(" ", " & "), name.replace("e", "é", 1)]) for name in bare]
    songs = list(
        zip((artists[n] for n in rng.integers(len(artists), size=1_000_000)), phrases(1_000_000, 4, 5), strict=True)
    )
    tracks = defaultdict(set)
    work.mkdir(parents=True)
    with open(work / "unique_tracks.txt", "w") as catalog:
        for n, (artist, title) in enumerate(songs):
            tracks[artist, title].add(f"TR{n:016}")
            catalog.write(f"TR{n:016}<SEP>SO{n:016}<SEP>{artist}<SEP>{title}\n")
    truth = {}
    for n in range(20_000):
        song = pick(songs) if n % 4 else (pick(artists), pick(songs)[1])
        path = work / "midi" / messy_path(*song, n // 100)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
        truth[str(path.absolute())] = tracks[song]

    started, flags = (
        time.monotonic(),
        ["--midi", work / "midi", "--catalog", work / "unique_tracks.txt", "--out", work / "pairs.csv"],
    )
    subprocess.run([sys.executable, "-m", "midimatch_spark", "pair", *flags], check=True)
    seconds = time.monotonic() - started
    with open(work / "pairs.csv") as file:
        pairs = list(csv.DictReader(file))
    right = [row["midi"] for row in pairs if row["audio"] in truth[row["midi"]]]
    print(
        f"{seconds:.0f} s, recall {len(set(right)) / sum(map(bool, truth.values())):.1%}, precision "
        f"{len(right) / len(pairs):.1%}"
    )


if __name__ == "__main__":
    main()

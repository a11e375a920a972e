"""A thousand Lakh files against a million tracks, through `export`: its cost, its memory, and its progress bars.

    python benchmarks/million.py DATA WORK [--midis N] [--tracks N]

It needs 42 KB of disk for each track. `grown_stores.py` says how the tracks are made: they are not hashed, and all that
follows hashing is run. Each command is a process of its own, on all cores, with a terminal for its progress bar.
"""

import argparse
import os
import pty
import re
import shutil
import termios
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from grown_stores import lakh_files, lay_out, with_copies
from releases import THIS, Release

TRACKS_PER_BATCH = 4000  # as two cores hash them
BAR = re.compile(r"(\S+) +\d+% \|.*?\| ([\d:]+), ([\d:?]+) left")


class Watched(Release):
    """Keeps what the last command has `shown` on its terminal."""

    shown = ""

    @contextmanager
    def _log(self) -> Iterator[int]:
        screen, terminal = pty.openpty()
        termios.tcsetwinsize(terminal, (24, 120))
        self.shown = ""
        threading.Thread(target=self._watch, args=[screen], daemon=True).start()
        yield terminal
        os.close(terminal)

    def _watch(self, screen: int) -> None:
        with suppress(OSError), open(screen, "rb", 0) as output, open(self.folder / "log", "ab", 0) as log:
            while text := output.read(4096):
                log.write(text)
                self.shown += text.decode(errors="replace")


def seconds(clock: str) -> float:
    return float("inf") if clock == "?" else sum(int(part) * 60**n for n, part in enumerate(clock.split(":")[::-1]))


def times_left(shown: str, stage: str) -> str:
    """Hold the bar's time left against the truth, from a tenth of the way until 5 s or a twentieth are left."""
    bars = [(seconds(so_far), seconds(left)) for name, so_far, left in BAR.findall(shown) if name == stage]
    total = max((so_far for so_far, _ in bars), default=0)
    ratios = [left / (total - so_far) for so_far, left in bars if total / 10 <= so_far <= total - max(5, total / 20)]
    return f"the time left was {min(ratios):.2f} to {max(ratios):.2f} of the truth" if ratios else "too short for a bar"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name in ("data", "work"):
        parser.add_argument(name, type=lambda path: Path(path).absolute())
    parser.add_argument("--midis", type=int, default=1000)
    parser.add_argument("--tracks", type=int, default=1_000_000)
    args = parser.parse_args()
    files, this = lay_out(args.data, args.work), Release(THIS, args.work)
    store = with_copies(this, files, args.tracks, -(-args.tracks // TRACKS_PER_BATCH))
    this.close()
    (midi := args.work / f"lakh-{args.midis}").mkdir(exist_ok=True)
    for number, file in enumerate(lakh_files(files, args.midis)):
        shutil.copy(file, midi / f"{number}.mid")

    this = Watched(THIS, args.work)
    calls = {
        "hash-audio": (files / "tracks", "--out", store),
        "hash-midi": (midi, "--out", store),
        "search": (store,),
        "rerank": (store,),
        "export": (store, "--out", f"{store}-export"),
    }
    for stage, rest in calls.items():
        cost = this.cold(f"{store.name} by {args.midis}: {stage}", stage, *rest)
        bar = "no bar" if stage == "hash-audio" else times_left(this.shown, "align" if stage == "export" else stage)
        print(f"{stage}: {cost}; {bar}", flush=True)


if __name__ == "__main__":
    main()

"""Watch the memory of this process's descendants. Linux only."""

import os
import threading
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


def descendants(pid: int) -> Iterator[int]:
    for listing in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError):
            for child in map(int, listing.read_text().split()):
                yield child
                yield from descendants(child)


@contextmanager
def peak_megabytes() -> Iterator[dict[str, float]]:
    """The largest resident size that any one `java` and any one `python` process reaches."""
    peaks, done = defaultdict[str, float](float), threading.Event()

    def watch() -> None:
        while not done.wait(0.5):
            for pid in descendants(os.getpid()):
                with suppress(OSError):
                    name = "java" if Path(f"/proc/{pid}/comm").read_text().startswith("java") else "python"
                    pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
                    peaks[name] = max(peaks[name], round(pages * os.sysconf("SC_PAGESIZE") / 2**20))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peaks
    finally:
        done.set()
        watcher.join()

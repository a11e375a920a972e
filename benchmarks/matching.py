"""Run the whole job on a benchmark, watching its memory, and evaluate it.

    python benchmarks/matching.py BENCHMARK STORE [flags of `midimatch match`]

BENCHMARK has midi/, audio/ and truth.csv.
"""

import subprocess
import sys
import time

from processes import peak_megabytes

if __name__ == "__main__":
    benchmark, store, *flags = sys.argv[1:]
    midimatch, started = [sys.executable, "-m", "midimatch_spark"], time.monotonic()
    with peak_megabytes() as peaks:
        folders = ["--midi", f"{benchmark}/midi", "--audio", f"{benchmark}/audio", "--out", store]
        subprocess.run([*midimatch, "match", *folders, *flags], check=True, stdout=subprocess.DEVNULL)
    print(f"{time.monotonic() - started:.0f} s; peak MB of one process: {dict(peaks)}", flush=True)
    for table in ("candidates", "matches"):
        print(f"\nBy the ranks of {table}:", flush=True)
        subprocess.run(
            [*midimatch, "evaluate", store, "--truth", f"{benchmark}/truth.csv", "--table", table], check=True
        )

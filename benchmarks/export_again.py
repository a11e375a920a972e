"""Compare the CPU time of a second export, with nothing new, with that of the first. Linux only.

    python benchmarks/export_again.py STORE WORK

The store is copied, so it must be one that has not been exported. Start-up is what loading the command's modules takes.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from songs import command_cpu_s

if __name__ == "__main__":
    work = Path(sys.argv[2])
    shutil.copytree(sys.argv[1], work / "store")
    first, second = (command_cpu_s("export", work / "store", "--out", work / "out", *sys.argv[3:]) for _ in range(2))
    before = sum(os.times()[2:4])
    subprocess.run([sys.executable, "-c", "import midimatch_spark.runs.export"], check=True)
    start = sum(os.times()[2:4]) - before
    print(f"CPU: {first:.1f} s, then {second:.1f} s, of which start-up is {start:.1f} s")
    print(f"The second does {(second - start) / (first - start):.1%} of the first one's work")

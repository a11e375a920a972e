"""Run the commands of a checkout, and measure their CPU seconds and memory. Linux only."""

import json
import os
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from processes import descendants

THIS = Path(__file__).absolute().parents[1]
_LOOK_S = 0.25
_SESSION = """
import json, os, sys
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
from midimatch_spark.cli import main
answers, sys.stdout = sys.stdout, sys.stderr
for line in sys.stdin:
    print(main(json.loads(line)), file=answers, flush=True)
"""

Cost = dict[str, float]  # cpu_s, wall_s, and the largest size in MB of the driver, the JVM and any worker


class Meter:
    """Adds up the CPU time of a process and its descendants. Spark never waits for its workers, so they are watched."""

    def __init__(self, process: subprocess.Popen) -> None:
        self.process, self._seconds, self._peaks = process, dict[int, float](), dict[str, float]()

    def _look(self) -> None:
        for pid in [self.process.pid, *descendants(self.process.pid)]:
            with suppress(OSError):
                name, _, rest = Path(f"/proc/{pid}/stat").read_text().rpartition(") ")
                fields = rest.split()
                self._seconds[pid] = (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
                kind = "driver_mb" if pid == self.process.pid else "worker_mb" if "(python" in name else "jvm_mb"
                self._peaks[kind] = max(self._peaks.get(kind, 0), int(fields[21]) * os.sysconf("SC_PAGESIZE") >> 20)

    def cost(self, wait: Callable[[], object]) -> Cost:
        """Measure what is used until `wait` returns."""
        before, started, waiting = sum(self._seconds.values()), time.monotonic(), threading.Thread(target=wait)
        self._peaks = {}
        waiting.start()
        while waiting.is_alive():
            waiting.join(_LOOK_S)
            self._look()
        seconds = {"cpu_s": sum(self._seconds.values()) - before, "wall_s": time.monotonic() - started}
        return {name: round(value, 2) for name, value in seconds.items()} | self._peaks


class Release:
    """A checkout, with a folder of its own. What has been measured there is kept, so a benchmark can be resumed."""

    def __init__(self, checkout: Path, work: Path) -> None:
        self.name = "this" if checkout == THIS else "other"
        self.folder, self._session = work / self.name, None
        self.folder.mkdir(parents=True, exist_ok=True)
        self._options: dict[str, Any] = {"cwd": self.folder, "env": os.environ | {"PYTHONPATH": str(checkout)}}
        self._notes = self.folder / "costs.json"
        self.costs: dict[str, Cost] = json.loads(self._notes.read_text()) if self._notes.exists() else {}

    def cold(self, label: str, *arguments: object, **environment: str) -> Cost:
        """Run one command as a user does, in a process of its own."""
        if label not in self.costs:
            with self._log() as log:
                command = [sys.executable, "-m", "midimatch_spark", *map(str, arguments)]
                options = self._options | {"env": self._options["env"] | environment}
                process = subprocess.Popen(command, stdout=log, stderr=log, **options)
            cost = Meter(process).cost(lambda: os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT))
            self._keep(label, cost, process.wait())
        return self.costs[label]

    def warm(self, label: str, *arguments: object) -> Cost:
        """Run one command on one core, in a process that is kept from call to call."""
        if label not in self.costs:
            if self._session is None:
                with self._log() as log:
                    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": log, "text": True}
                    self._session = Meter(subprocess.Popen([sys.executable, "-c", _SESSION], **pipes, **self._options))
            process, status = self._session.process, []
            print(json.dumps([*map(str, arguments)]), file=process.stdin, flush=True)
            cost = self._session.cost(lambda: status.append(int(process.stdout.readline() or 1)))
            self._keep(label, cost, status[0])
        return self.costs[label]

    def warm_up(self, midi: Path, audio: Path) -> None:
        """Match a few files and forget it, so that no cost that follows includes starting the workers."""
        shutil.rmtree(self.folder / "warm-up", ignore_errors=True)
        self.costs.pop("warm-up", None)
        self.warm("warm-up", "match", "--midi", midi, "--audio", audio, "--out", "warm-up")

    def through_spark(self) -> tuple[str, Path]:
        """Give the flags that send a command through Spark."""
        (config := self.folder / "spark.toml").write_text('[spark]\napp.name = "benchmark"\n')
        return "--config", config

    def close(self) -> None:
        """End the session, if there is one."""
        if self._session:
            self._session.process.communicate()
        self._session = None

    def _keep(self, label: str, cost: Cost, status: int) -> None:
        if status:
            raise SystemExit(f"{label} failed: see {self.folder / 'log'}")
        self.costs[label] = cost
        self._notes.write_text(json.dumps(self.costs, indent=1))
        print(f"  {self.name}, {label}: {cost}", file=sys.stderr, flush=True)

    @contextmanager
    def _log(self) -> Iterator[Any]:
        with open(self.folder / "log", "a") as log:
            yield log

"""The `midimatch` command. Each command's module imports its work only when it runs, so that help is instant."""

import argparse
import errno
import io
import os
import re
import sys
from collections.abc import Sequence
from importlib import import_module

from midimatch_spark import __version__
from midimatch_spark.cli.output import plain
from midimatch_spark.errors import InputError, MidimatchError

COMMANDS = (
    *("match", "hash-midi", "hash-audio", "search", "rerank", "sql", "evaluate", "align", "export", "report"),
    *("pair", "train", "tune", "labels", "transcribe", "identify", "duplicates", "demo"),
)

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. Returns 0 on success, 2 for a mistake in the call or its only input, and 1 otherwise."""
    parser = argparse.ArgumentParser(prog="midimatch", description="Match MIDI files to recordings by content alone.")
    parser.add_argument("--version", action="version", version=f"midimatch {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name in COMMANDS:
        module = import_module(f"midimatch_spark.cli.{name.replace('-', '_')}")
        summary = (module.__doc__ or "").splitlines()[0]
        command = commands.add_parser(name, help=summary, description=module.__doc__, allow_abbrev=False)
        module.configure(command)
        command.set_defaults(run=module.run)
    args = parser.parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the terminal's encoding lacks is no failure
    try:
        args.run(args)
        sys.stdout.flush()
    except MidimatchError as error:
        return _fail(str(error), 2 if isinstance(error, InputError) else 1)
    except KeyboardInterrupt:
        return _fail("interrupted. The same command goes on from the last checkpoint.", 1)
    except BrokenPipeError:  # such as `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        if os.environ.get("MIDIMATCH_DEBUG") or not (explained := _explain(error)):
            raise
        return _fail(*explained)
    return 0


def _fail(message: str, status: int) -> int:
    print(f"midimatch: {plain(message)}", file=sys.stderr)
    return status


def _explain(error: Exception) -> tuple[str, int] | None:
    """One line for a failure of the disk or of Spark, whose own message runs to pages."""
    from_spark = type(error).__module__.startswith(("pyspark", "py4j"))
    text = str(error)
    if "No space left on device" in text or "Disk quota exceeded" in text or "File too large" in text:
        return "the disk is full. Free some space, then run the same command again.", 1
    if isinstance(error, OSError) and not from_spark:
        mistake = error.errno in (errno.EACCES, errno.EROFS, errno.ENOTDIR, errno.EISDIR, errno.EEXIST, errno.ENOENT)
        return f"{error.filename}: {error.strerror}" if error.filename else text, 2 if mistake else 1
    if not from_spark:
        return None
    if ours := re.search(r"midimatch_spark\.errors\.(\w+): (.*)", text):  # raised on an executor
        return ours[2], 1 if ours[1] == "MidimatchError" else 2
    from midimatch_spark.spark.session import keep_log

    causes = re.findall(r"^(?:: |Caused by: )?[\w.]+(?:Error|Exception): (.+)", text, re.MULTILINE)
    log = keep_log()
    cause = causes[-1] if causes else text.strip().partition("\n")[0]
    return f"Spark failed: {cause[:400]}" + (f" (its log is {log})" if log else ""), 2 if "parse Master" in text else 1

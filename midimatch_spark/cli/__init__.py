"""The `midimatch` command. Each command's module imports its work only when it runs, so that help is instant."""

import argparse
import atexit
import errno
import gc
import io
import os
import re
import shutil
import sys
import textwrap
import traceback
from collections.abc import Sequence
from functools import cache
from importlib import import_module
from urllib.parse import unquote

from midimatch_spark import __version__
from midimatch_spark.cli import guide, options
from midimatch_spark.cli.output import plain
from midimatch_spark.errors import InputError, MidimatchError

__all__ = ["main"]

_FAILED, _MISTAKE = 1, 2  # exit statuses; 2 is what argparse gives for a wrong flag
_MISTAKEN_PATH = (errno.EACCES, errno.EROFS, errno.ENOTDIR, errno.EISDIR, errno.EEXIST, errno.ENOENT)
_DISK_FULL = ("No space left on device", "Disk quota exceeded", "File too large")  # as text, since Java has no errno
_LONGEST_CAUSE = 400  # characters; Spark's may quote a whole query plan


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. Returns 0 on success, 2 for a mistake in the call or its only input, and 1 otherwise."""
    args = build_parser().parse_args(arguments)
    _exit_quickly()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the terminal's encoding lacks is no failure
    try:
        options.check_out_lasts(args)
        args.run(args)
        sys.stdout.flush()
    except BrokenPipeError:  # such as `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (Exception, KeyboardInterrupt) as error:
        if not (explained := _explain(error)):
            raise
        if os.environ.get("MIDIMATCH_DEBUG", "").casefold() not in ("", "0", "false", "no", "off"):
            _print_traceback(error)
        message, status = explained
        print(f"midimatch: {plain(message)}", file=sys.stderr)
        return status
    return 0


def build_parser() -> argparse.ArgumentParser:
    """Build the parser of every command. What it parses has the command's function as `run`."""
    laid_out = argparse.RawDescriptionHelpFormatter  # argparse itself can neither group commands nor keep lines
    parser = argparse.ArgumentParser(
        prog="midimatch", description="Match MIDI files to recordings by content alone.", formatter_class=laid_out
    )
    parser.add_argument("--version", action="version", version=f"midimatch {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True, help="one of those below")
    sections = []
    for title, names in guide.GROUPS.items():
        lines = [f"{title}:"]
        for name in names:
            module = import_module(f"midimatch_spark.cli.{name.replace('-', '_')}")
            paragraphs = (module.__doc__ or "").split("\n\n")
            lines.append(_wrapped(paragraphs[0], f"  {name:<12}"))
            command = commands.add_parser(
                name,
                description="\n\n".join(map(_wrapped, paragraphs)),
                epilog="\n".join(["examples:", *(f"  midimatch {name} {rest}" for rest in guide.EXAMPLES[name])]),
                formatter_class=laid_out,
                allow_abbrev=False,
            )
            module.configure(command)
            command.set_defaults(run=module.run)
        sections.append("\n".join(lines))
    parser.epilog = "\n\n".join([*sections, _wrapped(guide.CLOSING)])
    return parser


@cache
def _exit_quickly() -> None:
    """Once for a process, however many commands it runs."""
    atexit.register(gc.freeze)  # or Python's last collections would look through all the libraries


def _wrapped(text: str, label: str = "") -> str:
    width = max(shutil.get_terminal_size().columns - 2, 40)
    return textwrap.fill(text.strip(), width, initial_indent=label, subsequent_indent=" " * len(label))


def _print_traceback(error: BaseException) -> None:
    """With every error that led to it, including those that `raise ... from None` hides from users."""
    link: BaseException | None = error
    while link:
        link.__suppress_context__, link = False, link.__context__
    for line in "".join(traceback.format_exception(error)).splitlines():
        print(plain(line.expandtabs()), file=sys.stderr)


def _explain(error: BaseException) -> tuple[str, int] | None:
    """One line and an exit status. None for an error that must be a bug, which keeps its traceback."""
    if isinstance(error, KeyboardInterrupt):
        return "interrupted. The same command goes on from the last checkpoint.", _FAILED
    text = str(error)
    if isinstance(error, MidimatchError):
        return text, _MISTAKE if isinstance(error, InputError) else _FAILED
    if any(sign in text for sign in _DISK_FULL):
        return "the disk is full. Free some space, then run the same command again.", _FAILED
    if type(error).__module__.startswith(("pyspark", "py4j")):
        return _explain_spark(text)
    if isinstance(error, ModuleNotFoundError) and error.name == "torch":
        return "this needs torch. In the checkout, run: pip install '.[train]'", _FAILED
    if isinstance(error, OSError):
        message = f"{error.filename}: {error.strerror}" if error.filename else text
        return message, _MISTAKE if error.errno in _MISTAKEN_PATH else _FAILED
    return None


def _explain_spark(text: str) -> tuple[str, int]:
    """Spark's own message runs to pages. The last cause in it is the first that happened."""
    if ours := re.search(r"midimatch_spark\.errors\.(\w+): (.*)", text):  # raised on an executor
        kind, message = ours.groups()
        return message, _FAILED if kind == "MidimatchError" else _MISTAKE
    if (file := re.search(r"reading file (\S+\.parquet)", text)) and "checksum" in text.lower():
        of_table = "Delete it, and run the command that wrote it."
        advice = "Restore it, or make a new store." if "/_work/" in file[1] else of_table
        return f"{unquote(file[1])}: cut short or damaged. {advice}", _MISTAKE
    from midimatch_spark.engines.spark.session import keep_log

    causes = re.findall(r"^(?:: |Caused by: )?[\w.]+(?:Error|Exception): (.+)", text, re.MULTILINE)
    cause = causes[-1] if causes else text.strip().partition("\n")[0]
    where = f" (its log is {log})" if (log := keep_log()) else ""
    return f"Spark failed: {cause[:_LONGEST_CAUSE]}{where}", _MISTAKE if "parse Master" in text else _FAILED

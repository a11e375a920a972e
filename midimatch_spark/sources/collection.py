"""Finding files on a local disk, and telling music from what else a collection holds.

A path in a table is text. Bytes of a name that are not UTF-8 are written as `\\xNN`, and `locate` undoes that.
"""

import os
import re
import stat
from collections.abc import Callable, Iterator, Sequence
from fnmatch import fnmatchcase
from functools import partial
from pathlib import PurePosixPath
from typing import Literal, NamedTuple
from urllib.parse import unquote, urlparse

from midimatch_spark.errors import InputError

Side = Literal["midi", "audio"]
HEAD_BYTES = 4096
_SUFFIXES = {
    "midi": "mid midi kar rmi smf rmid musicxml mxl mscz mscx",
    "audio": "mp3 mp2 wav wave flac ogg oga opus m4a m4b mp4 aac wma aif aiff aifc au snd caf ape wv mka webm ac3 w64",
    "other": "jpg jpeg png gif bmp webp tif tiff svg ico pdf txt nfo log cue m3u m3u8 pls xspf wpl asx sfv md5 ffp "
    "accurip lrc srt ini db url lnk htm html xml json csv tsv toml yml yaml md rtf doc docx xls xlsx py sh exe dll "
    "sf2 sf3 h5 hdf5 torrent crc parquet diz ds_store gitignore gitkeep nomedia",
}
_KIND_OF_SUFFIX = {suffix: kind for kind, suffixes in _SUFFIXES.items() for suffix in suffixes.split()}
_AUDIO_START = re.compile(
    rb"ID3|OggS|fLaC|FORM|RF64|caff|\.snd|wvpk|MAC |RIFF....WAVE|....ftyp|\x30\x26\xb2\x75|\x1a\x45\xdf\xa3"
    rb"|\xff[\xe2\xe3\xf1-\xf3\xf9-\xfd]",
    re.DOTALL,
)
_OTHER_START = re.compile(rb"\xff\xd8\xff|\x89PNG|GIF8|%PDF|#EXTM3U|\x89HDF")
# MusicXML's root or its document type, and MuseScore's root.
_SCORE_START = re.compile(
    rb"[\s\xef\xbb\xbf\xfe\xff]*+(?><\?.*?\?>\s*|<!--.*?-->\s*)*+<(!DOCTYPE\s+)?(score-(part|time)wise|museScore)\b",
    re.S,
)
_TEXT = re.compile(rb"[^\0-\x08\x0e-\x1f]+")
_ARCHIVES = (".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz")
_HDF5 = (".h5", ".hdf5")
CONTAINER_SUFFIXES = (*_ARCHIVES, *_HDF5)  # of the files that may hold many items
STORE_MARK = "_work/hasher.safetensors"  # a folder that has this is a store, and no input
# HDF5, or JSON in any Unicode encoding.
ANALYSIS_START = re.compile(rb"\x89HDF\r\n\x1a\n|(\xef\xbb\xbf|\xff\xfe|\xfe\xff)?[\s\0]*\{[\s\0]*[\"}]")
_NO_SUFFIX = ("readme", "license", "licence", "copying", "makefile", "icon\r", "_success")


class Walk(NamedTuple):
    """A share of the listing that one task can do alone. `pattern` is what is left of a glob, joined by slashes."""

    root: str
    start: str
    pattern: str
    subfolder: str  # "" for the files directly in `start`


class Found(NamedTuple):
    file: str
    size: int
    modified: int


def is_container(path: str) -> bool:
    """Say whether the name is that of an archive, or of an HDF5 file, which may be an aggregate of many tracks."""
    return is_archive(path) or path.lower().endswith(_HDF5)


def is_archive(path: str) -> bool:
    """Say whether the name is that of a zip or a tar."""
    return path.lower().endswith(_ARCHIVES) and not path.rpartition("/")[2].startswith("._")


def is_remote(path: str) -> bool:
    """Say whether `path` is a URI that is not a local file's."""
    return bool(re.match(r"[a-zA-Z][\w+.-]+:/", path)) and not path.startswith("file:") and not os.path.exists(path)


def local_path(path: str) -> str:
    """Give the absolute path, of a path or of a `file:` URI."""
    if path.startswith("file:") and not os.path.exists(path):
        literal = re.sub(r"^file:(//(localhost)?)?", "", path)
        path = literal if os.path.exists(literal) or "%" not in path else unquote(urlparse(path).path)
    return os.path.abspath(os.path.expanduser(path))


def as_text(path: str) -> str:
    """Write a path as a table has it."""
    return os.fsencode(path).decode("utf-8", "backslashreplace")


def locate(text: str) -> str:
    """Find the file that `as_text` wrote as `text`."""
    plain = os.fsdecode(text.encode("utf-8", "surrogateescape"))
    if "\\x" not in text or os.path.lexists(plain):
        return plain
    return os.fsdecode(re.sub(rb"\\x([89a-f][0-9a-f])", lambda byte: bytes([int(byte[1], 16)]), text.encode()))


def belongs_to(side: Side, path: str, head: Callable[[], bytes]) -> bool:
    """Say whether a file may be music of this side. Anything doubtful is tried, so that a failure is reported."""
    name = PurePosixPath(path).name.lower().removesuffix(".gz")
    kind = _KIND_OF_SUFFIX.get(name.rpartition(".")[2]) if "." in name else "other" if name in _NO_SUFFIX else None
    if kind == side and not name.startswith("._"):
        return True
    start = head()
    if start[:4] == b"\0\5\x16\7":  # the resource fork that macOS leaves beside a file
        return False
    content = "audio" if _AUDIO_START.match(start) else "midi" if b"MThd" in start or is_score_text(start) else None
    if content:
        return content == side
    text = "." in name and _TEXT.fullmatch(start)
    return kind is None and not (text or name.startswith(".") or _OTHER_START.match(start) or "/.git/" in path)


def is_score_text(data: bytes) -> bool:
    """Say whether a file starts as a score in XML does, in any encoding."""
    return bool(_SCORE_START.match(data[:HEAD_BYTES].replace(b"\0", b"")))


def may_be_analysis(path: str, head: Callable[[], bytes]) -> bool:
    """Say whether it is HDF5 or JSON. A file that is only named as HDF5 is tried too, so that a failure is reported."""
    named = path.lower().endswith(_HDF5) and not path.rpartition("/")[2].startswith("._")
    return named or bool(ANALYSIS_START.match(head()))


def named_as_audio(path: str) -> bool:
    """Say whether the suffix is that of an audio file."""
    return _KIND_OF_SUFFIX.get(PurePosixPath(path).suffix[1:].lower()) == "audio"


def music_suffixes(side: Side) -> list[str]:
    """List the endings of the names of files that are music of one side, or may hold some."""
    return [*(f".{suffix}" for suffix in _SUFFIXES[side].split()), *CONTAINER_SUFFIXES]


def head_of(file: str) -> bytes:
    """Read the first bytes of a local file, or none if it cannot be read."""
    try:
        if os.path.isfile(path := locate(file)):
            with open(path, "rb") as opened:
                return opened.read(HEAD_BYTES)
    except OSError:
        pass
    return b""


def plan_walks(path: str) -> list[Walk]:
    """Split the listing of a file, folder or glob by its top folders. Raises `InputError` if it is not there."""
    root = local_path(path)
    start, pattern = root, ""
    while not os.path.lexists(start):
        start, name = os.path.split(start)
        pattern = f"{name}/{pattern}".rstrip("/")
    if pattern and not (re.search(r"[*?[]", pattern) and os.path.isdir(start)):
        raise InputError(f"{path}: no such file or folder")
    try:
        folders = sorted(entry.name for entry in os.scandir(start) if _is_folder(entry)) if os.path.isdir(start) else []
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    return [Walk(*map(as_text, (root, start, pattern, name))) for name in ("", *folders)]


def walk(task: Walk) -> Iterator[Found]:
    """Yield the files of one share. Links are followed, but not into the root, above it, or to a folder seen before."""
    start, parts = locate(task.start), task.pattern.split("/") if task.pattern else []
    if not os.path.lexists(start):
        raise InputError(f"{task.start}: an executor cannot see it. Use a shared mount, or a URI such as s3a://...")
    if not os.path.isdir(start):
        yield _found(start)
        return
    top, seen = os.path.realpath(start), set()
    stack = [(start, _advance(parts, set(), None))]
    while stack:
        folder, states = stack.pop()
        try:
            entries = sorted(os.scandir(folder), key=lambda entry: entry.name)
        except OSError:
            yield _found(folder)  # reading it will fail, and be reported
            continue
        for entry in entries:
            is_folder = _is_folder(entry)
            if folder == start and (as_text(entry.name) if is_folder else "") != task.subfolder:
                continue
            after = _advance(parts, states, entry.name)
            if not is_folder and len(parts) in after:
                yield _found(entry.path)
            elif is_folder and after:
                real = os.path.realpath(entry.path)
                common = os.path.commonpath([real, top])
                again = entry.is_symlink() and (common == real or (common == top and not parts))
                if not again and real not in seen and not os.path.exists(os.path.join(real, STORE_MARK)):
                    seen.add(real)
                    stack.append((entry.path, after))


def files_under(paths: Sequence[str], side: Side, *, archives: bool = False, analyses: bool = False) -> list[str]:
    """List the local files that may be music of one side, sorted. This is for commands that run without Spark."""
    for path in paths:
        if is_remote(path):
            raise InputError(f"{path}: this command reads local files only. Copy them, or mount the file system.")
    files = sorted({found.file for path in paths for task in plan_walks(path) for found in walk(task)})
    files = [
        file
        for file in files
        if (archives and is_archive(file))
        or belongs_to(side, file, partial(head_of, file))
        or (analyses and may_be_analysis(file, partial(head_of, file)))
    ]
    if not files:
        raise no_files(paths, side)
    return files


def glob_reaches(pattern: str, names: Sequence[str], *, whole: bool = True) -> bool:
    """Say whether the path of these `names` belongs to a glob, or if not `whole`, may lead to one that does."""
    parts = pattern.split("/") if pattern else []
    states = _advance(parts, set(), None)
    for name in names:
        states = _advance(parts, states, name)
    return len(parts) in states if whole else bool(states)


def no_files(paths: Sequence[str], side: Side) -> InputError:
    """Make the error for PATHs that hold no music."""
    return InputError(f"{', '.join(paths[:3])}: no {'MIDI files' if side == 'midi' else 'recordings'} found there")


def _is_folder(entry: os.DirEntry) -> bool:
    try:
        return entry.is_dir()
    except OSError:  # a link that leads to itself
        return False


def _advance(parts: list[str], states: set[int], name: str | None) -> set[int]:
    """How many parts of a glob may have been matched after one more name. Once all are, all below belongs."""
    after = {0} if name is None else set()
    for state in states:
        if state == len(parts) or parts[state] == "**":
            after.add(state)
        elif fnmatchcase(name or "", parts[state]):
            after.add(state + 1)
    for state, part in enumerate(parts):
        if part == "**" and state in after:
            after.add(state + 1)
    return after


def _found(path: str) -> Found:
    try:
        status = os.stat(path)
    except OSError:
        return Found(as_text(path), 0, 0)
    # The change time also shows an edit that kept the modification time, and a permission that was mended.
    size = status.st_size if stat.S_ISREG(status.st_mode) else 0
    return Found(as_text(path), size, (status.st_mtime_ns + status.st_ctime_ns) % (1 << 63))

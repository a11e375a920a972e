"""The members of zip and tar archives, read in place. A member's path is `ARCHIVE!/MEMBER`."""

import errno
import io
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import IO, NamedTuple

from midimatch_spark import limits
from midimatch_spark.errors import UnusableFile
from midimatch_spark.sources.collection import HEAD_BYTES, as_text, is_archive

SEPARATOR = "!/"
DAMAGE = (tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, ValueError)
_DEEPEST = 3
CHUNK_BYTES = 1 << 20
DISK_FULL = (errno.ENOSPC, errno.EDQUOT)  # no fault of the file that is being read

Head = Callable[[], bytes]  # gives a file's first bytes, which are read only if they are needed


class Member(NamedTuple):
    """`head` and `chunks`, which gives all of the content, work until the next member is asked for."""

    path: str
    size: int
    head: Head
    chunks: Callable[[], Iterator[bytes]]


def members(file: IO[bytes], path: str, *, shard: int = 0, shards: int = 1) -> Iterator[Member]:
    """Yield one in every `shards` members. Raises `UnusableFile` on reaching damage, or the limit on expansion."""
    allowance = [limits.ARCHIVE_EXPANSION * file.seek(0, io.SEEK_END) + (64 << 20)]
    return _members(file, path, allowance, 1, shard, shards)


def _members(file: IO[bytes], path: str, allowance: list[int], depth: int, shard: int, shards: int) -> Iterator[Member]:
    try:
        for number, (name, size, opener) in enumerate(_entries(file)):
            allowance[0] -= size + 512
            if allowance[0] < 0:
                raise UnusableFile(f"the archive expands to over {limits.ARCHIVE_EXPANSION} times its size. Unpack it.")
            if number % shards != shard:
                continue
            member = _member(path + SEPARATOR + as_text(name).removeprefix("./").lstrip("/"), size, opener)
            if not is_archive(name):
                yield member
                continue
            try:
                if depth == _DEEPEST:
                    raise UnusableFile(f"archives are nested more than {_DEEPEST} deep. Unpack it.")
                if size > limits.INNER_ARCHIVE_BYTES:
                    most = limits.INNER_ARCHIVE_BYTES >> 20
                    raise UnusableFile(f"larger than the limit of {most} MB for an archive in an archive. Unpack it.")
                inner = io.BytesIO(b"".join(member.chunks()))
                yield from _members(inner, member.path, allowance, depth + 1, 0, 1)
            except UnusableFile as error:
                yield Member(member.path, 0, bytes, partial(_fail, error))
    except DAMAGE as error:
        cause = str(error).partition(":\n")[0]  # tarfile goes on to list each compression that it has tried
        raise UnusableFile(f"a damaged or cut-off archive ({cause}). Download it again.") from None


def _entries(file: IO[bytes]) -> Iterator[tuple[str, int, Callable[[], IO[bytes] | None]]]:
    file.seek(0)
    zipped = file.read(2) == b"PK"
    file.seek(0)
    if zipped:
        with zipfile.ZipFile(file) as archive:
            for entry in archive.infolist():
                if not entry.is_dir():
                    yield entry.filename, entry.file_size, partial(archive.open, entry)
    else:
        with tarfile.open(fileobj=file, mode="r:*") as tar:
            while info := tar.next():
                if info.isfile():
                    yield info.name, info.size, partial(tar.extractfile, info)
                tar.members.clear()  # type: ignore[attr-defined]  # or it keeps every header that it has read


def _member(path: str, size: int, opener: Callable[[], IO[bytes] | None]) -> Member:
    stream = cache(opener)

    def take(count: int) -> bytes:
        try:
            opened = stream()
            return opened.read(count) if opened else b""
        except (*DAMAGE, RuntimeError) as error:  # zipfile raises RuntimeError for a password or an unknown method
            cause = "it needs a password" if "password" in str(error) else error
            raise UnusableFile(f"cannot be read from its archive: {cause}. Unpack it, or download it again.") from None

    head = cache(partial(take, HEAD_BYTES))

    def chunks() -> Iterator[bytes]:
        yield head()
        yield from iter(partial(take, CHUNK_BYTES), b"")

    return Member(path, size, head, chunks)


def _fail(error: UnusableFile) -> Iterator[bytes]:
    raise error

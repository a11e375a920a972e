"""Files on an object store or HDFS, read in a stream by `pyarrow.fs`, as the cluster's Hadoop settings describe it.

The *origin* of a URI is its scheme and authority, such as `s3a://bucket`.
"""

import io
import os
import re
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import timedelta
from functools import cache, partial
from typing import IO, Any, Literal
from urllib.parse import urlsplit

from midimatch_spark.errors import MidimatchError, UnusableFile
from midimatch_spark.sources.remote_listing import Entry, directly_in

ORIGIN = r"^[^/]+:(?://[^/]*)?"  # Python and Java read it alike
GONE, UNFETCHED = "the file is gone", "could not be fetched"  # how the reasons begin that a later run tries again
_REQUEST_BYTES = 8 << 20  # the most that is read ahead: large enough to hide the wait for each request
_FIRST_REQUEST_BYTES = 64 << 10  # after a seek; each further request in a row is four times as large
_PAUSES_S = (1, 4)  # between tries, on top of the client's own
_PROBED_LEVELS, _PROBED_FILES = 3, 4  # folders above a file that fails, and files to try in each
# How S3, Google and Azure refuse an object that is forbidden or archived. Asking again does not help.
_REFUSED = re.compile("ACCESS_DENIED|PERMISSION_DENIED|INVALID_OBJECT_STATE|InvalidObjectState|BlobArchived|status 403")
_S3_TIMEOUTS = {"connect_timeout": 10, "request_timeout": 60}  # the client's 1 s and 3 s fail on a busy executor
_AZURE_LOGINS = ("login.microsoftonline.com", "login.windows.net")  # of the public cloud

Setting = Callable[[str], str | None]  # a Hadoop property's value, by its name


@dataclass(frozen=True)
class Connection:
    """How to reach one origin. `container` is the bucket, if there is one. `options` may hold secrets."""

    kind: Literal["s3", "gcs", "azure", "hdfs"]
    container: str
    options: tuple[tuple[str, Any], ...] = field(default=(), repr=False)

    def entry(self, uri: str) -> Entry | None:
        """Describe the file or folder at `uri`, if there is one."""
        return self._entry(origin_of(uri), _client(self).get_file_info(self._path(uri)))

    def entries(self, uri: str, *, recursive: bool) -> Iterator[Entry]:
        """Yield what a folder holds."""
        from pyarrow.fs import FileSelector

        # On Google's store, pyarrow's plain listing leaves out every subfolder that has no marker object.
        # See https://github.com/apache/arrow/issues/35993.
        infos = _client(self).get_file_info(FileSelector(self._path(uri), True, recursive or self.kind == "gcs"))
        found = filter(None, (self._entry(origin_of(uri), info) for info in infos))
        yield from directly_in(uri, found) if self.kind == "gcs" and not recursive else found

    def open(self, uri: str) -> IO[bytes]:
        """Open a seekable stream. A file that cannot be read, while others can, raises `UnusableFile`.

        A failure of the network raises a plain `MidimatchError`, so that the run stops and no good file is rejected.
        """
        return io.BufferedReader(_Ranges(uri, partial(self._open, uri), partial(self._reads_others, uri)))

    def _open(self, uri: str) -> Any:
        file = _client(self).open_input_file(self._path(uri))
        if self.kind == "gcs" and file.closed:  # that is all it shows of a failure, and only a stream gives the cause
            try:
                _client(self).open_input_stream(self._path(uri), compression=None).close()
            except ValueError as error:  # the service's status 400, and no fault of the name
                raise OSError(str(error)) from None
            raise OSError("the request failed")
        return file

    def _reads_others(self, uri: str) -> bool:
        """Whether any of a few files near `uri` can be read. A rerun may read nothing else, so no tally could tell."""
        folder = uri
        for _ in range(_PROBED_LEVELS):
            if folder == origin_of(uri):
                break
            folder, others = folder.rpartition("/")[0], []
            with suppress(OSError):
                others = [
                    entry.uri for entry in self.entries(folder, recursive=True) if entry.size and entry.uri != uri
                ]
            for other in others[:: len(others) // _PROBED_FILES + 1]:
                with suppress(OSError, ValueError):
                    return bool(self._open(other).read_at(1, 0))
        return False

    def _path(self, uri: str) -> str:
        return (self.container + uri.removeprefix(origin_of(uri))).rstrip("/") or "/"

    def _entry(self, origin: str, info: Any) -> Entry | None:
        from pyarrow.fs import FileType

        if info.type == FileType.NotFound:
            return None
        path = re.sub(r"^hdfs://[^/]*", "", info.path).removeprefix(self.container)
        return Entry(origin + path, info.type == FileType.Directory, info.size or 0, (info.mtime_ns or 0) // 10**6)


Connections = Mapping[str, Connection]  # by origin


def origin_of(uri: str) -> str:
    """Give the scheme and authority of a URI, or nothing for a local path."""
    return found[0] if (found := re.match(ORIGIN, uri)) else ""


def connection_to(origin: str, setting: Setting) -> Connection | None:
    """Work out how to reach an origin, without contacting it. Gives None for one that only Hadoop reads."""
    scheme, _, authority = origin.partition("://")
    if scheme in ("s3", "s3a", "s3n"):
        connection = "s3", authority, _s3_options(authority, setting)
    elif scheme == "gs":
        names = (f"{prefix}.auth.service.account.json.keyfile" for prefix in ("fs.gs", "google.cloud"))
        connection = "gcs", authority, {"key_file": next(filter(None, map(setting, names)), None)}
    elif scheme in ("abfs", "abfss", "wasb", "wasbs") and "@" in authority:
        container, host = authority.split("@", 1)
        if (options := _azure_options(host, setting)) is None:
            return None
        connection = "azure", container, options
    elif scheme.removesuffix(":") == "hdfs":
        host, _, port = authority.partition(":")
        connection = "hdfs", "", {"host": host or "default", "port": int(port or 0)}
    else:
        return None
    kind: Any = connection[0]
    return Connection(kind, connection[1], tuple(pair for pair in connection[2].items() if pair[1] is not None))


def _s3_options(bucket: str, setting: Setting) -> dict[str, Any]:
    def s3a(name: str) -> str | None:
        return setting(f"fs.s3a.bucket.{bucket}.{name}") or setting(f"fs.s3a.{name}") or None

    options: dict[str, Any] = {"region": s3a("endpoint.region")}
    if (endpoint := s3a("endpoint")) and endpoint != "s3.amazonaws.com":
        scheme = "http" if s3a("connection.ssl.enabled") == "false" else "https"
        address = urlsplit(endpoint if "://" in endpoint else f"{scheme}://{endpoint}")
        named_region = re.search(r"s3[.-](?:dualstack\.)?([a-z]{2}(?:-[a-z]+)+-\d)\.", address.netloc)
        options |= {"scheme": address.scheme, "endpoint_override": address.netloc}
        options["region"] = options["region"] or (named_region[1] if named_region else "us-east-1")
        by_name = s3a("path.style.access") != "true" and re.search("[a-z]", address.hostname or "")
        options["force_virtual_addressing"] = bool(by_name)
    if proxy := s3a("proxy.host"):
        login = f"{s3a('proxy.username')}:{s3a('proxy.password')}@" if s3a("proxy.username") else ""
        options["proxy_options"] = f"http://{login}{proxy}:{s3a('proxy.port') or 80}"
    providers = s3a("aws.credentials.provider") or ""
    if "AssumedRole" in providers:
        return options | {"role_arn": s3a("assumed.role.arn")}
    if s3a("access.key") and s3a("secret.key"):
        keys = {"access_key": s3a("access.key"), "secret_key": s3a("secret.key")}
        return options | keys | {"session_token": s3a("session.token")}
    return options | {"anonymous": "Anonymous" in providers or None}  # or else the machine's own role


def _azure_options(host: str, setting: Setting) -> dict[str, Any] | None:
    """None if pyarrow would send a secret to the public cloud that is meant for some other place."""

    def azure(name: str) -> str | None:
        return setting(f"fs.azure.{name}.{host}") or setting(f"fs.azure.{name}") or None

    account, _, cloud = host.partition(".")
    if not cloud:
        return None
    options = {"account_name": account}
    for service in ("blob", "dfs"):  # the leading dot makes pyarrow put the account before it
        options[f"{service}_storage_authority"] = re.sub(r"\.(blob|dfs)\.", f".{service}.", f".{cloud}", count=1)
    if secret := azure("account.oauth2.client.secret"):
        login = urlsplit(azure("account.oauth2.client.endpoint") or "")
        if login.hostname not in _AZURE_LOGINS:  # pyarrow has no option for it
            return None
        tenant = login.path.strip("/").partition("/")[0]
        return options | {"client_id": azure("account.oauth2.client.id"), "client_secret": secret, "tenant_id": tenant}
    if token := azure("sas.fixed.token"):
        return options | {"sas_token": "?" + token.removeprefix("?")}
    return options | {"account_key": azure("account.key")}


@cache
def _client(connection: Connection) -> Any:
    from pyarrow import fs

    options = dict(connection.options)
    if connection.kind == "s3":
        options["region"] = options.get("region") or fs.resolve_s3_region(connection.container)
        return fs.S3FileSystem(**_S3_TIMEOUTS, **options)
    if connection.kind == "gcs":
        if key_file := options.get("key_file"):
            os.environ["GOOGLE_APPLICATION_CREDENTIALS"] = key_file
        return fs.GcsFileSystem(retry_time_limit=timedelta(seconds=20))  # its own is 15 minutes, for each of our tries
    if connection.kind == "azure":
        return fs.AzureFileSystem(**options)
    if hadoop := shutil.which("hadoop"):  # libhdfs starts a JVM of its own, which must find Hadoop's classes
        os.environ["CLASSPATH"] = subprocess.check_output([hadoop, "classpath", "--glob"], text=True).strip()
    os.environ.setdefault("LIBHDFS_OPTS", "-Xmx256m")
    return fs.HadoopFileSystem(**options)


class _Ranges(io.RawIOBase):
    """Reads further ahead for as long as the reader goes straight on."""

    def __init__(self, uri: str, opener: Callable[[], Any], reads_others: Callable[[], bool]) -> None:
        self._uri, self._position, self._reads_others = uri, 0, reads_others
        self._held_from, self._held = 0, memoryview(b"")
        self._file = self._trying(opener)
        self._size = self._trying(self._file.size)  # Google's client asks only now

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = max((0, self._position, self._size)[whence] + offset, 0)
        return self._position

    def readinto(self, buffer: Any) -> int:
        if self._position >= self._size:
            return 0
        past_held = self._position - self._held_from - len(self._held)
        if past_held >= 0 or self._position < self._held_from:
            straight_on = 0 <= past_held < len(self._held)
            wanted = max(len(buffer), 4 * len(self._held) if straight_on else _FIRST_REQUEST_BYTES)
            count = min(wanted, _REQUEST_BYTES, self._size - self._position)
            self._held = memoryview(self._trying(lambda: self._file.read_at(count, self._position)))
            self._held_from = self._position
        data = self._held[self._position - self._held_from :][: len(buffer)]
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def _trying(self, request: Callable[[], Any]) -> Any:
        for pause_s in (*_PAUSES_S, 0):
            try:
                return request()
            except ValueError as error:
                raise UnusableFile(f"its name cannot be used ({error}). Rename it.") from None
            except OSError as error:
                cause = str(error).partition(" error_info=")[0]  # Google adds a page of details
                if isinstance(error, FileNotFoundError) or re.search("NO_SUCH_KEY|NOT_FOUND|BlobNotFound", cause):
                    raise UnusableFile(GONE) from None
                if isinstance(error, PermissionError) or _REFUSED.search(cause):
                    raise UnusableFile(f"{UNFETCHED}: it is forbidden or archived ({cause})") from None
                time.sleep(pause_s)
        if self._reads_others():
            raise UnusableFile(f"{UNFETCHED}: {cause}")
        raise MidimatchError(f"{self._uri}: {cause}. The same command goes on from the last checkpoint.")

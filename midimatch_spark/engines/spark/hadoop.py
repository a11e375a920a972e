"""Hadoop's file systems, as the driver reaches them through the JVM."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

from midimatch_spark.errors import InputError, MidimatchError
from midimatch_spark.sources.remote import origin_of
from midimatch_spark.sources.remote_listing import Entry

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_OBJECT_STORES = ("s3", "s3a", "s3n", "gs")


class HadoopFiles:
    """The file system of `uri`. `root` is that URI in full, and the methods take such URIs."""

    def __init__(self, session: "SparkSession", uri: str) -> None:
        from py4j.protocol import Py4JJavaError
        from pyspark.errors import PySparkException

        handle: Any = session
        self._path, self._settings = handle._jvm.org.apache.hadoop.fs.Path, handle._jsc.hadoopConfiguration()
        self._streams, self._session = handle._jvm.org.apache.commons.io.IOUtils, session
        try:
            self._system = self._path(uri).getFileSystem(self._settings)
        except (Py4JJavaError, PySparkException) as error:
            message = str(error.java_exception.getMessage() if isinstance(error, Py4JJavaError) else error)
            cause = message.splitlines()[0]
            raise InputError(f"{uri}: {cause}. Add its connector to Spark; docs/cluster.md shows how.") from None
        self.root: str = self._system.makeQualified(self._path(uri)).toString().rstrip("/")
        self.puts_whole = self.root.partition(":")[0] in _OBJECT_STORES  # a file appears only once it is closed

    def setting(self, name: str) -> str | None:
        """Look up a Hadoop property in the session, a credential store or the cluster's files."""
        if value := self._session.conf.get(name, None):
            return value
        if name.endswith(("access.key", "secret.key", "session.token")):
            return "".join(self._settings.getPassword(name) or ()) or None
        return self._settings.getTrimmed(name)

    def exists(self, uri: str) -> bool:
        """Say whether there is a file or a folder at `uri`."""
        return self._system.exists(self._at(uri))

    def entry(self, uri: str) -> Entry | None:
        """Describe the file or folder at `uri`, if there is one."""
        return _entry(uri, self._system.getFileStatus(self._at(uri))) if self.exists(uri) else None

    def entries(self, uri: str, *, recursive: bool) -> Iterator[Entry]:
        """Yield what a folder holds."""
        for status in self._listed(uri):
            yield (entry := _entry(f"{uri}/{status.getPath().getName()}", status))
            if recursive and entry.is_folder:
                yield from self.entries(entry.uri, recursive=True)

    def names(self, uri: str) -> list[str]:
        """List the names in a folder, or none if there is no such folder."""
        return sorted(status.getPath().getName() for status in self._listed(uri))

    def get(self, uri: str) -> bytes:
        """Read a whole file."""
        stream = self._system.open(self._at(uri))
        try:
            return bytes(self._streams.toByteArray(stream))
        finally:
            stream.close()

    def check_readable(self, uri: str) -> None:
        """Read a file's first byte, so that a forbidden or archived one raises Hadoop's error now."""
        stream = self._system.open(self._at(uri))
        try:
            stream.read()
        finally:
            stream.close()

    def put(self, uri: str, data: bytes) -> None:
        """Write a whole file, in place of any that is there."""
        stream = self._system.create(self._at(uri), True)
        stream.write(data)
        stream.close()  # not after a failure, for an object store would then keep the part that was written

    def rename(self, source: str, target: str) -> None:
        """Move one file to a name that is free. On an object store this is a copy and then a delete."""
        self._system.mkdirs(self._at(target).getParent())
        if not self._system.rename(self._at(source), self._at(target)):
            raise MidimatchError(f"{source}: could not be renamed to {target}")

    def delete(self, uri: str) -> None:
        """Delete a file, or a folder with all that it holds, if it is there."""
        self._system.delete(self._at(uri), True)

    def _at(self, uri: str) -> Any:
        return self._path(uri + "/" if uri == origin_of(uri) else uri)  # an empty path would be the home folder

    def _listed(self, uri: str) -> Any:
        from pyspark.errors import IllegalArgumentException

        try:
            return self._system.listStatus(self._at(uri)) if self.exists(uri) else ()
        except IllegalArgumentException as error:  # some of Hadoop's file systems take a name with a colon for a URI
            name = unquote(str(error).splitlines()[0].rpartition("URI: ")[2])
            raise InputError(f"{uri}: Hadoop cannot list this folder, because of the name {name}. Rename it.") from None


def _entry(uri: str, status: Any) -> Entry:
    return Entry(uri, status.isDirectory(), status.getLen(), status.getModificationTime())

"""What a store needs of a file system that is no local disk. `engines.spark.hadoop.HadoopFiles` is one."""

from typing import Protocol


class RemoteFiles(Protocol):
    """`root` is the store's URI, and the methods take whole URIs."""

    root: str
    puts_whole: bool  # a file appears only once all of it is written, as on an object store

    def exists(self, uri: str) -> bool:
        """Tell whether there is such a file or folder."""

    def names(self, uri: str) -> list[str]:
        """List a folder. The list is empty if there is no such folder."""

    def get(self, uri: str) -> bytes:
        """Read a file."""

    def put(self, uri: str, data: bytes) -> None:
        """Write a file."""

    def rename(self, source: str, target: str) -> None:
        """Give one file a name that is free."""

    def delete(self, uri: str) -> None:
        """Delete a file, or a folder with all that it holds, if it is there."""

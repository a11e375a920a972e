"""A file's content as rows of a bounded size, so that a shuffle can take it out of its archive to any core.

A *chunk* has the columns `part`, from 0, and `content`.
"""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from typing import Any

from midimatch_spark.sources.items import Source, held, open_source
from midimatch_spark.store.schemas import Row

COLUMNS = "part int, content binary"
_CHUNK_BYTES = 256 << 10  # Spark moves rows in batches of up to 64
# Until it closes a file, Parquet holds the least and the greatest value of each row group. So those must be few.
PARQUET_OPTIONS = {
    "maxRecordsPerFile": "4096",
    "parquet.block.size": str(16 << 20),
    "parquet.page.size.row.check.min": "4",
    "parquet.page.size.row.check.max": "64",
    "parquet.enable.dictionary": "false",
}


def chunks_of(source: Source) -> Iterator[Row]:
    """Cut a file into chunks. Even an empty file has one."""
    with open_source(source) as file:
        part, content = 0, file.read(_CHUNK_BYTES)
        while content or not part:
            yield {"part": part, "content": content}
            part, content = part + 1, file.read(_CHUNK_BYTES)


def put_together(chunks: Iterable[Any]) -> AbstractContextManager[Source]:
    """Rebuild the file whose chunks these are, in order."""
    return held(chunk.content for chunk in chunks)

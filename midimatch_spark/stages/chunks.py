"""A file's content as rows of a bounded size, so that it can go from the task that reads its archive to any other.

A *chunk* has the columns `part`, from 0, and `content`.
"""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager

from midimatch_spark.engines.engine import Layout
from midimatch_spark.sources.items import Source, held, open_source
from midimatch_spark.store.schemas import Row

COLUMNS = "part int, content binary"
LAYOUT = Layout(has_large_values=True)
_CHUNK_BYTES = 256 << 10  # Spark moves rows in batches of up to 64


def chunks_of(source: Source) -> Iterator[Row]:
    """Cut a file into chunks. Even an empty file has one."""
    with open_source(source) as file:
        yield {"part": 0, "content": file.read(_CHUNK_BYTES)}
        for part, content in enumerate(iter(lambda: file.read(_CHUNK_BYTES), b""), 1):
            yield {"part": part, "content": content}


def put_together(chunks: Iterable[Row]) -> AbstractContextManager[Source]:
    """Rebuild the file whose chunks these are, in order."""
    return held(chunk["content"] for chunk in chunks)

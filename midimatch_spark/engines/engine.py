"""What a run may ask of an engine.

Narrow rows, such as ids, paths and scores, are Arrow tables on the driver, which decides what each task gets. Wide
rows, such as hashes, features and labels, stay where they are stored and go straight to the tasks.
"""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar

import pyarrow as pa

from midimatch_spark.sources.collection import is_remote
from midimatch_spark.sources.remote import Connection
from midimatch_spark.store.schemas import Row
from midimatch_spark.store.storage import LocalStorage, RemoteStorage, Storage, parquet_files

if TYPE_CHECKING:
    from midimatch_spark.engines.spark.hadoop import HadoopFiles

TASK = "task"  # the column that says which task gets a row, from 0
Rows = Any  # `Stored`, or what the same engine's `map` gave. Spark also takes a DataFrame.
Work = Callable[..., Iterable[Row | pa.Table]]  # from a `Share` of each input to rows. Missing columns are null.
Value = TypeVar("Value", covariant=True)

WORKER_ENVIRONMENT = {
    # BLAS and torch would each start a thread for every core, in every worker.
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"),
    # Or glibc gives each large array back to the kernel, and faults it in again for the next file.
    "MALLOC_MMAP_THRESHOLD_": str(32 << 20),
    "MALLOC_TRIM_THRESHOLD_": str(128 << 20),
    # Or macOS kills a forked process as soon as a library in it touches an Objective-C class.
    "OBJC_DISABLE_INITIALIZE_FORK_SAFETY": "YES",
}


class Stored(NamedTuple):
    """The rows of some Parquet files, or folders of them."""

    storage: Storage
    places: Sequence[str]

    def local_files(self) -> list[str]:
        """List the files by their full paths, if they are on a local disk."""
        return [f"{self.storage.root}/{part}" for part in parquet_files(self.storage, self.places)]


class Dealt(NamedTuple):
    """The columns `schema` of some wide rows, as an input of `Engine.map`. A column that they lack is null.

    `tasks` has some key columns and `TASK`: a row goes to each task that lists its key, sorted by the columns `order`.
    With no `tasks`, this is the only input, and the engine divides it as it lies.
    """

    rows: Rows
    schema: str
    tasks: pa.Table | None = None
    order: Sequence[str] = ()


class Blocks(NamedTuple):
    """One side of `Engine.cross`: rows with a binary column `block`, to be divided into so many `parts`.

    If `groups` are given, only the rows whose `group` is among them count.
    """

    rows: Rows
    parts: int
    groups: Sequence[str] | None = None


class Layout(NamedTuple):
    """How rows are written. `has_large_values` is for chunks of files, whose statistics Spark's writer would hoard."""

    codec: str = "snappy"
    has_large_values: bool = False


class Reach(NamedTuple):
    """How tasks get at remote files: the `connections` of origins that are streamed, and those only Hadoop reads."""

    connections: dict[str, Connection]
    through_hadoop: tuple[str, ...] = ()


class Queried(NamedTuple):
    """A table that a query may name. `update` brings the rows of an earlier release up to date."""

    stored: Stored
    update: Callable[[pa.Table], pa.Table] | None


class Shared(Protocol[Value]):
    """A value that each worker loads once, however many tasks use it."""

    @property
    def value(self) -> Value: ...


class Engine(ABC):
    """`map`, `map_files` and `cross` only describe work. It is done when the rows are written, kept or collected."""

    tasks_per_core: int  # so that one slow task leaves no core idle for long

    @property
    @abstractmethod
    def cores(self) -> int:
        """How many tasks run at once."""

    @property
    @abstractmethod
    def is_local(self) -> bool:
        """Whether all tasks run on this machine."""

    def task_count(self, items: int, most_each: int | None = None) -> int:
        """Choose among how many tasks to share some items."""
        enough = -(-items // most_each) if most_each else 1
        return max(min(self.tasks_per_core * self.cores, items), enough, 1)

    def storage_at(self, path: str) -> Storage:
        """Open the folder at a local path or a URI."""
        return RemoteStorage(self.file_system(path)) if is_remote(path) else LocalStorage(path)

    @abstractmethod
    def reaching(self, paths: Iterable[str]) -> "Engine":
        """Give an engine that can read some paths: this one, or Spark if a path is a URI."""

    def file_system(self, uri: str) -> "HadoopFiles":
        """Open the file system of a URI, on the driver."""
        return self.reaching([uri]).file_system(uri)

    def reach(self, paths: Iterable[str]) -> Reach:
        """Find how tasks get at the files under some paths."""
        return Reach({})

    def check_synthesizer(self, soundfont: str) -> None:
        """Check for FluidSynth if the work is done here. On a cluster, only the executors need it."""
        from midimatch_spark.media import synthesis

        if self.is_local:
            synthesis.check_synthesizer(soundfont)

    def check_lasts(self, path: str) -> None:  # noqa: B027
        """Raise `InputError` for a place to write to that would be lost when the job ends."""

    @abstractmethod
    def share(self, value: Any, key: str | None = None) -> Shared[Any]:
        """Send a value to the workers. One with a `key` is sent only once."""

    @abstractmethod
    def map(self, work: Work, schema: str, *inputs: pa.Table | Dealt) -> Rows:
        """Call `work` in each task, with its `Share` of each input. It must read them in their order.

        An input of the driver's has the column `TASK`.
        """

    def on_worker(self, question: Callable[[], Any]) -> Any:
        """Make one call in some task. Its answer comes back as JSON, so a tuple is a list."""
        asked = self.map(
            lambda _: [{"answer": json.dumps(question())}], "answer string", pa.table({TASK: [0], "n": [0]})
        )
        return json.loads(self.collect(asked, "answer string")["answer"][0].as_py())

    def map_files(self, work: Work, schema: str, files: pa.Table, reach: Reach) -> Rows:
        """Do `map` over rows with a `file`. One that only Hadoop reads gains `content`, and may go to any task."""
        return self.map(work, schema, files)

    @abstractmethod
    def cross(self, work: Work, schema: str, left: Blocks, right: Blocks) -> Rows:
        """Call `work` for each part of `left` with each part of `right`, which it gets as two lists of bytes."""

    @abstractmethod
    def write(self, rows: Rows, storage: Storage, folder: str, layout: Layout) -> None:
        """Write rows as Parquet files into a new folder."""

    @abstractmethod
    def kept(self, rows: Rows) -> AbstractContextManager[Rows]:
        """Work rows out once, and keep them on disk for a while."""

    @abstractmethod
    def collect(self, rows: Rows, schema: str) -> pa.Table:
        """Bring some narrow columns to the driver."""

    @abstractmethod
    def stream(self, rows: Rows) -> Iterator[Row]:
        """Bring wide rows to the driver, which holds only one task's at a time."""

    @abstractmethod
    def share_done(self) -> float:
        """Tell how much of the work that is under way is done, from 0 to 1. Another thread may ask."""

    @abstractmethod
    def query(
        self, tables: Mapping[str, Queried], text: str
    ) -> AbstractContextManager[tuple[list[str], Iterable[tuple]]]:
        """Run Spark SQL, and give the names of its columns and its rows. A mistake in it raises `QueryError`."""

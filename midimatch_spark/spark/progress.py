"""The progress of a stage that Spark runs."""

from contextlib import AbstractContextManager

from pyspark import Accumulator
from pyspark.sql import SparkSession

from midimatch_spark.tasks.progress import Bar, drawing


class Progress(Bar):
    """A stage counts its work with a `counter`. Or it sets `step` of `steps`, and Spark's task counts fill in."""

    def __init__(self, name: str, session: SparkSession) -> None:
        super().__init__(name)
        self._context = session.sparkContext
        self._counter: tuple[Accumulator, int] | None = None

    def counter(self, total: int) -> Accumulator:
        """Make the accumulator that tasks add their work to, until it reaches `total`."""
        self._counter = self._context.accumulator(0), max(total, 1)
        self._moves = [(self.elapsed_s, 0.0)]
        return self._counter[0]

    def _measured_share(self) -> float:
        if self._counter:
            return self._counter[0].value / self._counter[1]
        tracker = self._context.statusTracker()
        stages = [info for stage in tracker.getActiveStageIds() if (info := tracker.getStageInfo(stage))]
        within = sum(stage.numCompletedTasks for stage in stages) / max(sum(stage.numTasks for stage in stages), 1)
        return (self.step + within) / self.steps if self.steps else 0.0


def showing(name: str, session: SparkSession) -> AbstractContextManager[Progress]:
    """Show a stage's progress on standard error while it runs, and then its time."""
    return drawing(Progress(name, session))

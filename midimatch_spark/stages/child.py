"""The child process that a worker keeps from task to task."""

from midimatch_spark.media.isolation import Isolated
from midimatch_spark.model.registry import HasherFile

_child: Isolated | None = None


def isolated(hasher: HasherFile, timeout_s: int) -> Isolated:
    """Give this worker's child process, which loads the network once."""
    global _child
    if _child is None or (_child.context.digest, _child.timeout_s) != (hasher.digest, timeout_s):
        if _child is not None:
            _child.close()
        _child = Isolated(hasher, timeout_s)
    return _child

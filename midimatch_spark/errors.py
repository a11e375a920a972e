"""The errors that a user can act on. The command line prints each as one line."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType


class MidimatchError(Exception):
    """Something outside the call stops the work: a missing program, a store in use."""


class InputError(MidimatchError):
    """A mistake in the call or in its input."""


class UnusableFile(InputError):
    """One file's content cannot be used. The message is the cause; whoever knows the path adds it."""


class QueryError(InputError):
    """A mistake in an SQL query."""


@contextmanager
def naming(path: object) -> Iterator[None]:
    """Turn a failure to read `path` into an error that names it."""
    try:
        yield
    except UnusableFile as error:
        raise InputError(f"{path}: {error}") from None
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"{path}: {(error.strerror or 'cannot be opened').lower()}") from None


def research_module(name: str) -> ModuleType:
    """Import a library of the `research` extra, or say how to get it."""
    try:
        return import_module(name)
    except ImportError:
        raise MidimatchError(f"This needs {name}. In the checkout, run: pip install '.[research]'") from None

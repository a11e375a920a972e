"""Match MIDI files to recordings by content alone.

The names in `__all__` are the public interface, and `docs/api.md` describes them. All else may change.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import Any

__version__ = "0.3.0"

# Imported on first use, so that `midimatch --help` loads neither torch nor Spark.
_HOMES = {
    "MidimatchError": "errors",
    "InputError": "errors",
    "Settings": "settings",
    "load_settings": "settings",
    "load_hasher": "model.registry",
    "start_session": "engines.spark.session",
    "list_files": "api.dataframes",
    "hash_files": "api.dataframes",
    "distinct_files": "api.dataframes",
    "search": "api.dataframes",
    "rerank": "api.dataframes",
    "align": "api.alignment",
    "Alignment": "api.alignment",
    "match": "api.stores",
    "open_store": "api.stores",
    "windows": "api.windows",
    "chroma": "api.chroma",
    "vocabulary": "labels.vocabularies",
    "NoteWindows": "transcription.dataset",
}
__all__ = list(_HOMES)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name == "NoteWindows" and not find_spec("torch"):
        raise ModuleNotFoundError("NoteWindows needs torch. In the checkout, run: pip install '.[train]'", name="torch")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

"""The folder where a training run keeps its examples and its checkpoint, so that it can be resumed."""

import json
import shutil
from pathlib import Path
from typing import Any

from midimatch_spark.errors import InputError

_MARKER = "midimatch-training.json"


def open_workspace(folder: Path, data: Any, recipe: Any) -> Path:
    """Keep the examples if `data` is as it was, and the checkpoints if `recipe` is too. Both are JSON values."""
    marker = folder / _MARKER
    now = json.loads(json.dumps({"data": data, "recipe": recipe}, default=str))
    if marker.exists():
        before = json.loads(marker.read_text())
        if before["data"] != now["data"]:
            shutil.rmtree(folder / "examples", ignore_errors=True)
            for transform in folder.glob("cqt-*.npy"):
                transform.unlink()
        if before != now:
            for checkpoint in folder.glob("checkpoint*.pt"):
                checkpoint.unlink()
    elif folder.exists() and any(folder.iterdir()):
        raise InputError(f"{folder}: holds other things, and is not a training folder. Choose another --work.")
    (folder / "examples").mkdir(parents=True, exist_ok=True)
    marker.write_text(json.dumps(now))
    return folder

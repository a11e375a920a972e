"""Constants that were fitted to the shipped towers, which every hasher shares. `fitted.json` explains each."""

import json
from importlib import resources
from types import SimpleNamespace


def fitted(section: str) -> SimpleNamespace:
    """Read the values of one section as attributes."""
    entries = json.loads((resources.files(__package__) / "fitted.json").read_text(encoding="utf-8"))[section]
    return SimpleNamespace(**{name: entry["value"] for name, entry in entries.items()})

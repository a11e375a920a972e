"""Say so, and fail, if this Python is not one that pyproject.toml allows. It must itself run on any Python 3."""

import re
import sys
from pathlib import Path

project = (Path(__file__).resolve().parents[1] / "pyproject.toml").read_text("utf-8")
oldest, too_new = map(int, re.findall(r'requires-python = ">=3\.(\d+),<3\.(\d+)"', project)[0])
if not (3, oldest) <= sys.version_info[:2] < (3, too_new):
    sys.exit(
        f"midimatch needs Python 3.{oldest} to 3.{too_new - 1}, and this is 3.{sys.version_info[1]}. "
        f"Install one of those, and name it, as in: make install PYTHON=python3.{too_new - 1}"
    )

"""Runs every command of docs/tutorial.md, each as a process of its own. To rewrite the output that the page shows:

MIDIMATCH_RENEW_TUTORIAL=1 pytest tests/manual/test_tutorial.py
"""

import os
import re
import secrets
import shutil
from pathlib import Path

import pytest

PAGE = Path(__file__).parents[2] / "docs/tutorial.md"
STEP = re.compile(r"^\$ (.*)\n((?:(?!\$ |```).*\n)*)", re.MULTILINE)  # a command, and the lines up to the next
PROGRAM = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
HOME = "/home/you"  # stands for the folder in which the test runs


def stable(printed):
    """Without what floating point can change: decimals, the widths of columns, and the order of equally sure rows."""
    return sorted(re.sub(r"-?\d+\.\d+(e-?\d+)?", "#", line).split() for line in printed.splitlines())


@pytest.mark.ci_only
def test_each_command_of_the_tutorial_prints_what_the_page_shows(installed, tmp_path):
    renewing = os.environ.get("MIDIMATCH_RENEW_TUTORIAL") == "1"
    # Columns are as wide as their paths, so the page is written from a folder whose name is as long as `HOME`.
    home = Path("/tmp", secrets.token_hex(2)) if renewing else tmp_path.resolve()
    home.mkdir(exist_ok=not renewing)
    folders = [home]

    def call(command):
        if command.startswith("cd "):
            folders.append(folders[-1] / command.removeprefix("cd "))
            return ""
        if command.startswith("python "):
            (folders[-1] / command.removeprefix("python ")).write_text(PROGRAM.findall(PAGE.read_text())[0])
        return installed.shell(command, folders[-1]).replace(str(home), HOME)

    if renewing:
        PAGE.write_text(STEP.sub(lambda step: f"$ {step[1]}\n{call(step[1])}", PAGE.read_text()))
        shutil.rmtree(home)
        return
    for command, shown in STEP.findall(PAGE.read_text()):
        assert stable(call(command)) == stable(shown), f"{command}\n{__doc__}"
    assert list(folders[-1].glob("dataset/lmd_aligned/k/e/-/take-2/*.mid"))

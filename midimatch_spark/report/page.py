"""One HTML file that holds its own style, script and data, and loads nothing from the network."""

import base64
import hashlib
import json
from collections.abc import Mapping
from importlib import resources
from string import Template
from typing import Any

BINS = 100
MEDIA = "media"
GENERATOR = '<meta name="generator" content="midimatch">'


def render_page(data: Mapping[str, Any]) -> str:
    """Users' text reaches the page only as JSON, and the script shows it only as text."""
    folder = resources.files("midimatch_spark.report")
    page, style, script = ((folder / f"page.{suffix}").read_text("utf-8") for suffix in ("html", "css", "js"))
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    payload = json.dumps(data).replace("<", "\\u003c")  # or a file's name could close the script element
    return Template(page).substitute(generator=GENERATOR, style=style, script=script, digest=digest, data=payload)

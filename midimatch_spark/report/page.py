"""One HTML file that holds its own style, script and data, and loads nothing from the network."""

import base64
import hashlib
import json
from collections.abc import Mapping
from importlib import resources
from string import Template
from typing import Any

from midimatch_spark.report.answers import GOOD_RATING
from midimatch_spark.report.strip import PIXELS_PER_S, TRUSTED

MEDIA = "media"
GENERATOR = '<meta name="generator" content="midimatch">'
_SCRIPTS = ("pairs.js", "ratings.js", "player.js", "list.js", "totals.js", "page.js")  # each uses those before it


def render_page(data: Mapping[str, Any]) -> str:
    """Write the page's HTML. Users' text reaches it only as JSON, and the script shows that only as text."""
    folder = resources.files("midimatch_spark.report")
    page, style, *scripts = ((folder / name).read_text("utf-8") for name in ("page.html", "page.css", *_SCRIPTS))
    script = "\n".join(['"use strict";', *scripts])
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    payload = json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")  # or a name could close the element
    fixed = {"generator": GENERATOR, "pixels_per_s": PIXELS_PER_S, "trusted": TRUSTED, "good": GOOD_RATING}
    return Template(page).substitute(fixed, style=style, script=script, digest=digest, data=payload)

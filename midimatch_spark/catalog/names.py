"""Read an artist and a title out of a file's path."""

import re
from collections.abc import Iterator

_SEPARATOR = re.compile(r"\s+[-\u2013\u2014~]+\s*|\s*[-\u2013\u2014]+\s+|-{2,}|\s{2,}")  # but not the hyphen of "a-ha"
_SUFFIX = re.compile(r"(\.(midi?|kar|rmi|smf|gz|mxl|musicxml|xml))+$", re.IGNORECASE)
# "Title.2" as in the Lakh data set, and "Title (2)" or "Title - Copy" from a file manager
_COPY = re.compile(r"(\.\d{1,3}|\s*\(\d{1,2}\)|\s+-\s+copy|\s+copy)$", re.IGNORECASE)
_TRACK_NUMBER = re.compile(r"^\d{1,3}[\s.)-]+(?=\S)")
_MOST_CUTS, _LONGEST_ARTIST = 3, 6  # separators that may end an artist, and its words where there is no separator


def readings(path: str) -> Iterator[tuple[str, str, bool]]:
    """Yield each (artist, title) that a path might mean, likeliest first, and whether the artist may be misspelt."""
    *folders, name = path.replace("\\", "/").replace("%20", " ").replace("_", " ").split("/")
    name = _SUFFIX.sub("", name)
    stems = dict.fromkeys(
        stem.strip() for copy in (_COPY.sub("", name), name) for stem in (copy, _TRACK_NUMBER.sub("", copy))
    )
    for stem in stems:
        cuts = list(_SEPARATOR.finditer(stem)) or list(re.finditer("-", stem))
        for cut in cuts[:_MOST_CUTS]:
            yield stem[: cut.start()], stem[cut.end() :], True
        for folder in folders[:-3:-1]:  # the folder above may be an album
            yield folder, stem, True
        if len(cuts) > 1:  # Artist - Album - Title
            yield stem[: cuts[0].start()], stem[cuts[-1].end() :], False
        for cut in [*cuts[:_MOST_CUTS], *re.finditer(r"(?i) by |\s*[(\[]", stem)]:  # the title first
            yield stem[cut.end() :], stem[: cut.start()], False
        for cut in list(re.finditer(r"[\s.]+", stem))[:_LONGEST_ARTIST]:  # Artist Title
            yield stem[: cut.start()], stem[cut.end() :], False

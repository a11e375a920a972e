"""Where each recording's files go in an export."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import PurePosixPath

_TRACK_ID = re.compile(r"(?<![A-Z0-9])TR[A-Z0-9]{16}(?![A-Z0-9])")


def recording_names(paths: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """For each audio id: its Million Song track ID, or else its file's name, made safe on any file system.

    Recordings that would share a name each get the start of their id added.
    """
    names = {}
    for audio_id, copies in paths.items():
        tracks = [found[0] for path in copies if (found := _TRACK_ID.search(PurePosixPath(path).name))]
        stem = re.sub(r'[\x00-\x1f<>:"/\\|?*]', "_", unicodedata.normalize("NFC", PurePosixPath(copies[0]).stem))
        names[audio_id] = tracks[0] if tracks else stem.encode()[:150].decode(errors="ignore").strip(". ") or audio_id
    uses = Counter(name.casefold() for name in names.values())
    return {key: name if uses[name.casefold()] == 1 else f"{name}-{key[:12]}" for key, name in names.items()}


def lakh_folder(name: str) -> str:
    """`A/B/C/TRABC...` for a track ID, as the Million Song Dataset files them."""
    return "/".join([*name[2:5], name]) if _TRACK_ID.match(name) else name

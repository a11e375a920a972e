"""The classes that a model of chords or keys is trained on, and the class of each chord of a lead sheet."""

import re
from collections.abc import Sequence
from functools import lru_cache

from midimatch_spark.errors import InputError
from midimatch_spark.labels.chord_names import PITCH_NAMES, QUALITIES
from midimatch_spark.labels.keys import KEY_NAMES

_NO_CHORD, _OTHER = "N", "X"
_TRIAD_OF = {quality: qualities[0] for qualities in QUALITIES for quality in qualities} | {"dim7": "dim"}
_QUALITIES_OF = {
    "majmin": ("maj", "min"),
    "triads": ("maj", "min", "dim", "aug", "sus2", "sus4"),
    "sevenths": ("maj", "min", "7", "maj7", "min7"),
}
_NAMED = {
    name: (_NO_CHORD, *(f"{root}:{quality}" for quality in qualities for root in PITCH_NAMES))
    for name, qualities in _QUALITIES_OF.items()
}
_HARTE = re.compile(r"([A-G])([#b]*)(?::([a-z\d]*(?:\([#b*\d,]+\))?))?(/[#b]*\d+)?")

Chord = tuple[int, str, str] | str  # the root from C, the quality and the bass, or else "N" or "X"


def vocabulary(name: str = "majmin") -> list[str]:
    """List the classes that `Window.targets` counts: the chords of "majmin", "triads" or "sevenths", or the "keys".

    >>> vocabulary()[:3]
    ['N', 'C:maj', 'Db:maj']
    """
    named = _NAMED | {"keys": KEY_NAMES}
    if name not in named:
        raise InputError(f"{name!r} is not a vocabulary. The choices are {', '.join(named)}.")
    return list(named[name])


def chord_classes(labels: Sequence[str], classes: str | Sequence[str]) -> list[int]:
    """Give each label's index in a vocabulary, which is a name or a list of chords, or -1 if it has none.

    A chord that is not listed is tried without its bass note, then as its triad, and then as "X".
    """
    indices = _indices(tuple(vocabulary(classes) if isinstance(classes, str) else classes))
    return [next((indices[one] for one in _ever_plainer(label) if one in indices), -1) for label in labels]


@lru_cache(maxsize=16)
def _indices(classes: tuple[str, ...]) -> dict[Chord, int]:
    indices: dict[Chord, int] = {}
    for n, label in enumerate(classes):
        if (first := indices.setdefault(_parsed(label), n)) != n:
            raise InputError(f"the vocabulary has one chord twice, as {classes[first]!r} and {label!r}")
    if not indices:
        raise InputError("the vocabulary is empty")
    return indices


@lru_cache(maxsize=4096)
def _ever_plainer(label: str) -> tuple[Chord, ...]:
    if isinstance(chord := _parsed(label), str):
        return (chord,)
    root, quality, bass = chord
    return chord, (root, quality, ""), *((root, _TRIAD_OF.get(quality, quality), one) for one in (bass, "")), _OTHER


def _parsed(label: str) -> Chord:
    if label in (_NO_CHORD, _OTHER):
        return label
    found = _HARTE.fullmatch(label) if isinstance(label, str) else None
    if not found or not _is_quality(found[3] or "maj"):
        raise InputError(f"{label!r} is not a chord in Harte's syntax, such as 'A:min', 'F#:7/3', 'N' or 'X'")
    letter, accidentals, quality, bass = found.groups("")
    root = PITCH_NAMES.index(letter) + accidentals.count("#") - accidentals.count("b")
    return root % 12, quality or "maj", "" if bass == "/1" else bass


def _is_quality(quality: str) -> bool:
    """Of Harte's shorthands. No lead sheet has a sixth or a ninth, but a vocabulary may."""
    return bool(re.fullmatch(r"(maj|min|minmaj|h?dim|aug|sus)?\d*", quality.partition("(")[0]))

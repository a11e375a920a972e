"""Keyswitches: silent keys, outside an instrument's range, that make a sampler choose an articulation.

They are written on a staff of their own, or among the instrument's notes.
"""

import re
from itertools import pairwise

import numpy as np

from midimatch_spark.media.parts import Part

_NAME = re.compile(r"key[ _-]?sw(itch\w*)?|(?<![a-z])(ksw?|artics?|articulations?)(?![a-z])", re.IGNORECASE)
_PIANO = range(21, 109)
_INAUDIBLE = 12  # under 16 Hz. A bass that is written an octave low still lies above.
_USUAL_TOP = 36  # most samplers have their switches under this key, and those of the lowest instruments...
_USUAL_BOTTOM = 84  # ...from this one up
_GAP = 12  # semitones: a line that is doubled at the octave leaves no wider one
_MOST_KEYS = 16
_FIRST_PERCUSSIVE = 112  # from this program on, any key makes a sound
_BASSES = (*range(32, 40), 43, 58)
_SHORT_S = 0.35

# A key under which an instrument has no notes, with its programs and the words that name it.
_FLOORS = (
    (48, (40, 56, 59, 64, 68, 72, 73, 74, 110), r"violin|\bvl?n|fiddle|flute|piccolo|oboe|trumpet"),
    (43, (41, 65, 66, 69, 71), r"viola|\bvla|(?<!bass )clarinet|(alto|tenor) sax"),
    (33, (42, 57, 60, 67, 70, *range(24, 32)), r"cell[oi]|horn|trombone|bassoon|sax|(?<!bass )guitar"),
)


def keyswitches(parts: list[Part]) -> np.ndarray:
    """List the places of the keyswitches among the file's notes."""
    rows: list[int] = []
    for part in parts:
        if keys := _switches(part):
            rows += part.rows[np.isin(part.notes["pitch"], keys)].tolist()
    return np.array(rows, np.int64)


def _switches(part: Part) -> list[int]:
    """The pitches of a part that are switches."""
    pitches = part.pitches
    is_named = any(map(_NAME.search, part.names))
    if is_named and _is_named_staff(part):
        return pitches
    edges = [n + 1 for n, (low, high) in enumerate(pairwise(pitches)) if high - low > _GAP]
    is_low_staff = not edges and pitches[-1] < _USUAL_TOP
    if not (edges or is_low_staff or pitches[0] < _INAUDIBLE) or part.notes["program"][0] >= _FIRST_PERCUSSIVE:
        return []
    found = [pitch for pitch in pitches if pitch < _INAUDIBLE]
    for low in [pitches[:edge] for edge in edges] or [pitches] * is_low_staff:
        if _are_low_switches(part, low, is_named):
            found = low
    high = pitches[edges[-1] :] if edges else []
    return found + high if high and _are_high_switches(part, high, is_named) else found


def _is_named_staff(part: Part) -> bool:
    """A name such as "Violin KS" may also be a patch's, on the track that plays it."""
    if any(not re.search(r"[^\W\d_]", _NAME.sub("", name)) for name in part.names if _NAME.search(name)):
        return part.pitches[-1] - part.pitches[0] <= 2 * _GAP or part.pitches[-1] < _USUAL_TOP
    is_outside = part.pitches[-1] < _USUAL_TOP or part.pitches[0] >= _USUAL_BOTTOM
    return is_outside and len(part.pitches) <= _MOST_KEYS


def _are_low_switches(part: Part, keys: list[int], is_named: bool) -> bool:
    """Judge the lowest keys of a part, which are all of it or lie far under the rest."""
    is_staff = len(keys) == len(part.pitches)
    is_bass = part.notes["program"][0] in _BASSES
    if keys[-1] < _PIANO.start and not (is_staff and is_bass):
        return True
    if len(keys) > _MOST_KEYS or is_bass:
        return False
    if is_named and keys[-1] < _USUAL_TOP:
        return True
    is_out_of_range = keys[-1] < _floor(part)
    if is_staff:
        return is_out_of_range and _are_neighbours(keys) and (_are_taps(part, keys) or keys[-1] < _floor(part) - _GAP)
    is_minority = sum(part.shares[key] for key in keys) <= 0.5
    if is_out_of_range and keys[-1] < _USUAL_TOP:
        return is_minority and (_are_taps(part, keys) or _are_neighbours(keys))
    is_possible = is_out_of_range or keys[-1] < _USUAL_TOP
    return is_possible and is_minority and _are_taps(part, keys) and _are_neighbours(keys)


def _are_high_switches(part: Part, keys: list[int], is_named: bool) -> bool:
    """Judge the highest keys of a part, which lie far over the rest."""
    if keys[0] < _USUAL_BOTTOM or len(keys) > _MOST_KEYS:
        return False
    is_out_of_range = is_named or keys[0] >= _PIANO.stop or part.notes["program"][0] in _BASSES
    return is_out_of_range and _are_neighbours(keys) and _are_taps(part, keys)


def _floor(part: Part) -> int:
    """The key under which the part's instrument has no notes. With no program, its name may tell."""
    program, name = part.notes["program"][0], " ".join(part.names).casefold()
    for floor, programs, words in _FLOORS:
        if program in programs or (program == 0 and re.search(words, name)):
            return floor
    return _PIANO.start


def _are_neighbours(keys: list[int]) -> bool:
    """Switches are laid out side by side, while a bass moves by wider steps."""
    steps = np.diff(keys)
    return len(keys) > 1 and (steps.min() == 1 or steps.mean() <= 2)


def _are_taps(part: Part, keys: list[int]) -> bool:
    """Whether the notes of some keys are short and far apart, and seldom strike one key twice running."""
    notes = part.notes[np.isin(part.notes["pitch"], keys)]
    if len(notes) < 2:
        return False
    length_s = np.median(notes["end_s"] - notes["start_s"])
    is_sparse = np.median(np.diff(notes["start_s"])) > 3 * length_s
    return bool(length_s < _SHORT_S and is_sparse and np.mean(np.diff(notes["pitch"]) != 0) > 0.5)

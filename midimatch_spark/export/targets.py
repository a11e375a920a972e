"""A pair's labels on the frames of a window, each with a weight: its confidence, and 0 where nothing is known.

Frame `n` lasts from `n` to `n + 1` over the frame rate. It has the chord and the key of its middle. A start or an end
goes to the nearest edge of a frame, and an onset or a beat is in the frame that begins there.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from midimatch_spark.errors import InputError
from midimatch_spark.export.spans import Span, joined
from midimatch_spark.labels.frames import FRAME_S, means_around, means_between, nearest
from midimatch_spark.labels.keys import KEY_NAMES
from midimatch_spark.labels.vocabularies import chord_classes

# Each target, and the array of a target file that says when it is known. The manifest says that of the notes.
TARGETS = {"notes": None, "onsets": None, "beats": "beats", "downbeats": "beats"}
TARGETS |= {"chords": "chords", "keys": "keys", "melody": "melody"}
_LONGEST_BEAT_S = 3.0  # a longer gap is a pause, or a passage whose beats were not found
_BEAT_EDGE_S = 0.05  # before the first beat of a run and after its last, so that their frames are known
_AROUND_S = 2.0  # a rest is as sure as the notes within this time of it

Arrays = Mapping[str, np.ndarray]


class Frames(NamedTuple):
    """`size` frames, from `start_s` of the recording on."""

    start_s: float
    size: int
    per_s: float

    @classmethod
    def over(cls, start_s: float, length_s: float, per_s: float) -> "Frames":
        """Lay frames over a stretch. Raises `InputError` for a rate that cannot be."""
        if not 0 < per_s < np.inf:
            raise InputError(f"frames_per_s must be above 0, and is {per_s:g}")
        return cls(start_s, round(length_s * per_s), per_s)

    @property
    def middles_s(self) -> np.ndarray:
        """Give the middle of each, in the recording's seconds."""
        return self.start_s + (np.arange(self.size) + 0.5) / self.per_s

    def at(self, times_s: np.ndarray) -> np.ndarray:
        """Give the frame that begins nearest to each time. It may lie outside the window."""
        return np.rint((times_s - self.start_s) * self.per_s).astype(int)

    def within(self, spans: Sequence[Span]) -> np.ndarray:
        """Say which frames lie in some spans, which are in order and do not overlap."""
        return np.searchsorted(np.ravel(spans), self.middles_s, side="right") % 2 == 1


def known_spans(name: str, arrays: Arrays, noted: Sequence[Span]) -> list[Span]:
    """List the time that has one of the `TARGETS`. `noted` is that which has notes."""
    if (source := TARGETS[name]) is None:
        return list(noted)
    rows = arrays[source]
    if source == "melody":
        return list(noted) if len(rows) else []
    if source == "beats":
        runs = joined([(time_s, time_s) for time_s in rows["time_s"].tolist()], _LONGEST_BEAT_S)
        return [(max(first_s - _BEAT_EDGE_S, 0), last_s + _BEAT_EDGE_S) for first_s, last_s in runs if last_s > first_s]
    return joined(rows[["start_s", "end_s"]].tolist(), FRAME_S)


def targets_on(
    frames: Frames, arrays: Arrays, noted: Sequence[Span], own: Span, vocabulary: str | Sequence[str]
) -> dict[str, np.ndarray]:
    """Give each of the `TARGETS`, and its weight under `NAME_weight`. Nothing outside the span `own` is known."""
    notes, beats, chords, keys = (arrays[name] for name in ("notes", "beats", "chords", "keys"))
    near_notes, near_beats = _confidence_around(frames, notes), _confidence_of_nearest(frames, beats)
    found = {
        "notes": _flags(held_notes(frames, notes), near_notes[:, None]),
        "onsets": _flags(_struck(frames, notes["start_s"], notes["pitch"], _sure(notes), 128), near_notes[:, None]),
        "beats": _flags(_beats(frames, beats), near_beats),
        "downbeats": _flags(_beats(frames, beats[beats["beat"] == 1]), near_beats),
        "chords": _classes(frames, chords, chord_classes(chords["label"].tolist(), vocabulary)),
        "keys": _classes(frames, keys, [KEY_NAMES.index(key) for key in keys["label"].tolist()]),
        "melody": _melody(frames, arrays["melody"]),
    }
    targets = {}
    for name, (values, weights) in found.items():
        is_known = frames.within(known_spans(name, arrays, noted)) & frames.within([own])
        targets[name], targets[f"{name}_weight"] = values, (weights.T * is_known).T.astype(np.float32, order="C")
    return targets


def held_notes(frames: Frames, notes: np.ndarray) -> np.ndarray:
    """Give frames by 128 pitches: the confidence of the surest note that sounds there, or -1. Each fills a frame."""
    end_s = frames.start_s + frames.size / frames.per_s
    notes = notes[(notes["end_s"] > frames.start_s) & (notes["start_s"] < end_s)]
    firsts = frames.at(notes["start_s"]).clip(0)
    stops = np.maximum(frames.at(notes["end_s"]), firsts + 1)
    held, sure = np.full((frames.size, 128), -1, np.float32), _sure(notes)
    for n in np.argsort(sure).tolist():
        held[firsts[n] : stops[n], notes["pitch"][n]] = sure[n]
    return held


def chroma_on(frames: Frames, chroma: np.ndarray) -> np.ndarray:
    """Average a target file's chroma over each frame. Beyond the recording it is 0."""
    first = int(frames.start_s / FRAME_S)
    some = np.zeros((int(frames.size / frames.per_s / FRAME_S) + 3, 12), np.float32)
    stretch = chroma[first:][: len(some)]
    some[: len(stretch)] = stretch / np.float32(255)
    # `means_between` takes the stored frames from the one nearest each start, and always at least one.
    half_s, middles_s = max(1 / frames.per_s - FRAME_S, 0) / 2, frames.middles_s - first * FRAME_S
    return means_between(some, middles_s - half_s, middles_s + half_s + FRAME_S)


def _sure(labels: np.ndarray) -> np.ndarray:
    """A label with no confidence, as in a file that someone has edited, is believed."""
    return np.nan_to_num(labels["confidence"], nan=1.0)


def _struck(frames: Frames, times_s: np.ndarray, columns: np.ndarray, sure: np.ndarray, width: int) -> np.ndarray:
    """Frames by `width`: the confidence of the surest event there, or -1."""
    struck, rows = np.full((frames.size, width), -1, np.float32), frames.at(times_s)
    inside = (rows >= 0) & (rows < frames.size)
    np.maximum.at(struck, (rows[inside], columns[inside]), sure[inside])
    return struck


def _beats(frames: Frames, beats: np.ndarray) -> np.ndarray:
    return _struck(frames, beats["time_s"], np.zeros(len(beats), int), _sure(beats), 1)[:, 0]


def _flags(confidences: np.ndarray, otherwise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return (confidences >= 0).astype(np.float32), np.where(confidences >= 0, confidences, otherwise)


def _confidence_around(frames: Frames, notes: np.ndarray) -> np.ndarray:
    """No confidence is measured for a note that is not there. This one favours neither notes nor rests."""
    if not len(notes):
        return np.zeros(frames.size)
    return np.interp(frames.middles_s, notes["start_s"], means_around(notes["start_s"], _sure(notes), _AROUND_S))


def _confidence_of_nearest(frames: Frames, beats: np.ndarray) -> np.ndarray:
    return _sure(beats)[nearest(frames.middles_s, beats["time_s"])] if len(beats) else np.zeros(frames.size)


def _classes(frames: Frames, spans: np.ndarray, classes: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """A frame with no class has class 0 and no weight, so that any loss takes it."""
    rows = np.searchsorted(spans["start_s"], frames.middles_s, side="right")
    found = np.array([-1, *classes], np.int64)[rows]
    found[frames.middles_s >= np.append(0, spans["end_s"])[rows]] = -1
    return found.clip(0), np.append(0, _sure(spans))[rows] * (found >= 0)


def _melody(frames: Frames, melody: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    held = held_notes(frames, melody)
    sure = held.max(axis=1)
    return np.where(sure >= 0, held.argmax(axis=1), 0), np.where(sure >= 0, sure, _confidence_around(frames, melody))

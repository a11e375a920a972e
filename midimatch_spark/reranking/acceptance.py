"""The one rule for e-values and for accepting a pair. It takes numbers and numpy arrays alike."""

import math
from typing import Any, NamedTuple

import numpy as np

USUAL_E_VALUE = 0.01  # the most that a pair may have where it is judged alone


def e_value(p_value: Any, size: int) -> Any:
    """Give the number of wrong matches as good that a MIDI file can expect, in a store of this `Acceptance.size_of`."""
    return p_value * size


def room_for_songs(durations_s: Any, song_s: float) -> np.ndarray:
    """Count the songs of `song_s` seconds that each of some recordings could hold. A short one holds one."""
    return np.maximum(np.floor(np.asarray(durations_s, float) / song_s), 1).astype(int)


class Acceptance(NamedTuple):
    """What a pair needs to be accepted.

    In a store its q-value decides, if there is a `max_q_value`. Otherwise, and wherever a pair is judged alone, its own
    confidence must reach `threshold`, and its e-value keep to any `max_e_value`.

    `song_s` is finite if the judge finds songs inside longer recordings.
    """

    threshold: float
    max_e_value: float | None
    song_s: float = math.inf
    max_q_value: float | None = None

    def size_of(self, durations_s: Any) -> int:
        """Measure a store as e-values do, from its recordings' durations: an album counts for as many as its songs."""
        return int(room_for_songs(durations_s, self.song_s).sum())

    def accepts_alone(self, confidence: Any, p_value: Any, size: int) -> Any:
        """Say whether a pair is accepted on its own `Verdict`, among recordings of this `size_of`."""
        confident = confidence >= self.threshold
        if self.max_e_value is None or p_value is None:
            return confident
        return confident & (e_value(p_value, size) <= self.max_e_value)

    def accepts(self, confidence: Any, p_value: Any, q_value: Any, size: int) -> Any:
        """Say whether a pair of a store is accepted. `confidence` is its own, and not the store's."""
        return (
            self.accepts_alone(confidence, p_value, size) if self.max_q_value is None else q_value <= self.max_q_value
        )

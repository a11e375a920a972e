"""The steps at which a chord or a key may change."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from midimatch_spark.labels.frames import near
from midimatch_spark.labels.pauses import in_pause
from midimatch_spark.labels.sheet import Beat

_USUAL_BEAT_S = 0.5
_SAME_EDGE_S = np.array([0.2, 0.45])  # as a pause's start and end. The sound is smeared, and so seems to resume early.


class Pulse(NamedTuple):
    """Steps that fill the whole recording: its beats, its pauses, and even steps before and after the beats.

    `edges_s` has one value more than `stress`, which is 0 on a downbeat, 1 in the middle of a bar and else 2.
    """

    edges_s: np.ndarray
    stress: np.ndarray
    paused: np.ndarray


def pulse_of(beats: Sequence[Beat], pauses_s: np.ndarray, duration_s: float) -> Pulse:
    """Fill a recording with steps, of which the beats are most."""
    times_s = np.array([beat.time_s for beat in beats])
    stress = [0 if beat.beat == 1 else 1 if beat.beat == 3 and beat.numerator in (4, 12) else 2 for beat in beats]
    first_s, last_s = times_s[[0, -1]] if beats else (duration_s, duration_s)
    before_s = np.linspace(0, first_s, int(np.ceil(first_s / _USUAL_BEAT_S)) + 1)[:-1]
    after_s = np.linspace(last_s, duration_s, max(round((duration_s - last_s) / _USUAL_BEAT_S), 1) + 1)[1:]
    edges_s = np.concatenate([before_s, times_s, after_s])
    stresses = np.array([*[2] * len(before_s), *stress, *[2] * (len(after_s) - 1)])

    stops_s = pauses_s[~near(pauses_s, edges_s, _SAME_EDGE_S) & (pauses_s < duration_s)]
    places = np.searchsorted(edges_s, stops_s)
    edges_s = np.insert(edges_s, places, stops_s)
    return Pulse(edges_s, np.insert(stresses, places, 2), in_pause((edges_s[:-1] + edges_s[1:]) / 2, pauses_s))

"""Listen for each aligned note: is it played, where does it start, and where does it end?

A network slides along a note's patch, and shares out its belief among the steps and "not played". A note is moved only
where that shows an onset or an end. So each note of a spread chord gets its own, and so does a tune that is early.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from midimatch_spark.alignment.patches import FRAME_S, Patches, Spectra
from midimatch_spark.features.network import Networks, packaged_networks

PURPOSE = "notes"
TOLERANCE_S = 0.05  # a label this near a played onset is right
START_STEPS_S = np.arange(-13, 14) * FRAME_S  # from where the path has the note
END_STEPS = np.geomspace(0.1, 2.4, 22)  # as shares of the note's written length
_SHOWN = 0.35  # the probability of an onset that a move needs
_SMALLEST_MOVE_S = 0.02  # under a frame, so the network cannot tell, and an exact path stays exact
_BETTER_END = 0.2  # the probability by which another end must beat the written one
_CLEARLY_SHORT = 0.45  # a note that fades a little before its written end is still legato
_SHORTEST_S = 0.02
_BATCH = 256  # notes at a time, which stay in the cache


class Heard(NamedTuple):
    """For each note: its start, the probability that it is played within `TOLERANCE_S` of that, and anywhere near."""

    start_s: np.ndarray
    there: np.ndarray
    nearby: np.ndarray


def note_networks() -> Networks:
    """Load the networks that `training.notes` trained."""
    return packaged_networks("midimatch_spark.alignment", "notes.safetensors", PURPOSE)


def start_steps_s(notes: np.ndarray) -> np.ndarray:
    """Give notes by the times at which each may start. They lie on frames."""
    return np.rint(notes["start_s"] / FRAME_S)[:, None] * FRAME_S + START_STEPS_S


def end_steps_s(notes: np.ndarray) -> np.ndarray:
    """Give notes by the times at which each may end."""
    return notes["start_s"][:, None] + (notes["end_s"] - notes["start_s"]).clip(0.05)[:, None] * END_STEPS


def start_beliefs(patches: Patches, chosen: np.ndarray, networks: Networks) -> np.ndarray:
    """Give the chosen notes by `start_steps_s`: the probability of starting there. What a row lacks is "not played"."""
    name = "starts" if patches.spectra.from_samples else "starts_in_analysis"
    logits = _logits(patches, chosen, start_steps_s(patches.notes[chosen]), name, networks)
    return softmax(np.pad(logits, ((0, 0), (0, 1))), axis=1)[:, :-1]


def heard_starts(spectra: Spectra, notes: np.ndarray, networks: Networks, *, on_path: bool = False) -> Heard:
    """Listen for some notes that are in the recording's time, key and octave. With `on_path`, none is moved."""
    beliefs = start_beliefs(Patches(spectra, notes), np.arange(len(notes)), networks)
    steps_s = start_steps_s(notes)

    def around(times_s: np.ndarray) -> np.ndarray:
        inside = (TOLERANCE_S - np.abs(steps_s - times_s[:, None])) / FRAME_S + 0.5
        return beliefs * inside.clip(0, 1)

    best = (beliefs @ (np.abs(START_STEPS_S - START_STEPS_S[:, None]) < TOLERANCE_S - FRAME_S)).argmax(axis=1)
    peak = around(steps_s[np.arange(len(notes)), best])
    own_s = (peak * steps_s).sum(axis=1) / (peak.sum(axis=1) + 1e-9)
    moves = (peak.sum(axis=1) > _SHOWN) & (np.abs(own_s - notes["start_s"]) > _SMALLEST_MOVE_S)
    start_s = np.where(moves & (not on_path), own_s.clip(0), notes["start_s"])
    return Heard(start_s, around(start_s).sum(axis=1), beliefs.sum(axis=1))


def heard_ends(spectra: Spectra, notes: np.ndarray, chosen: np.ndarray, networks: Networks) -> np.ndarray:
    """Give the end of each chosen note, in seconds. The notes have their own starts already."""
    mine = notes[chosen]
    steps_s = end_steps_s(mine)
    beliefs = softmax(_logits(Patches(spectra, notes), chosen, steps_s, "ends", networks), axis=1)
    lengths_s = steps_s - mine["start_s"][:, None]
    # An end is usually taken as right within a fifth of the note's length.
    tolerances_s = np.maximum(0.2 * lengths_s, TOLERANCE_S)[:, None]
    options_s = np.column_stack([mine["end_s"], steps_s])
    chances = ((np.abs(options_s[..., None] - steps_s[:, None]) <= tolerances_s) * beliefs[:, None]).sum(axis=2)
    chances[:, 0] += _BETTER_END
    chances[:, 1:] *= (END_STEPS < _CLEARLY_SHORT) | (END_STEPS > 1)
    return np.maximum(options_s[np.arange(len(mine)), chances.argmax(axis=1)], mine["start_s"] + _SHORTEST_S)


def _logits(patches: Patches, chosen: np.ndarray, steps_s: np.ndarray, name: str, networks: Networks) -> np.ndarray:
    logits = np.zeros(steps_s.shape)
    for first in range(0, len(chosen), _BATCH):
        some = slice(first, first + _BATCH)
        logits[some] = networks[name].logits(patches.at(chosen[some], steps_s[some]))[..., 0]
    return logits

"""Notes as the default hasher reads them: frames by 12 pitch classes by `LAYERS`, each value from 0 to about 1.

Nothing here knows an absolute pitch. A note's register is measured from the notes around it, so moving every note by
some semitones rotates the pitch classes and changes nothing else.
"""

import numpy as np

from midimatch_spark.features.roll import alone, strengths
from midimatch_spark.jit import inlined_kernel, kernel

REGISTERS = 5  # an octave apart, with the middle one at the mean pitch of the notes around
# Each register, and then all of them together, has three layers: sounding, onset, and alone in its part.
TUNE = 3 * (REGISTERS + 1)  # two layers: sounding and onset, as far as a note behaves like a melody's
LOWEST, HIGHEST = TUNE + 2, TUNE + 3  # the outer notes of each frame
FAMILIES = TUNE + 4  # four layers: basses, guitars, pads and leads
DRUMS = FAMILIES + 4  # seven layers, the same in every pitch class
LAYERS = DRUMS + 7

_AROUND_S = 6.0  # on either side of a note: a few bars
_PHRASE = 6  # notes of its part on either side of a note
_DECAY_S = 1.5  # of a struck string


def _lookup(*groups: tuple[int, ...], otherwise: int) -> np.ndarray:
    table = np.full(128, otherwise)
    for number, members in enumerate(groups):
        table[list(members)] = number
    return table


# General MIDI programs. Pianos and the rest have no layer of their own.
_FAMILY_OF_PROGRAM = _lookup(
    (*range(32, 40), 43, 58),
    (*range(24, 32), 105),
    (*range(16, 21), 44, *range(48, 52), *range(88, 96)),
    (21, 22, 40, 52, 53, 54, *range(64, 88)),
    otherwise=-1,
)
# General MIDI percussion keys: kick, snare, short hiss, long hiss, crash and toms. All else is the seventh.
_DRUM_OF_KEY = _lookup(
    (35, 36),
    (37, 38, 39, 40),
    (42, 44, 54, 69, 70, 82),
    (46, 51, 53, 59),
    (49, 52, 55, 57),
    (41, 43, 45, 47, 48, 50),
    otherwise=6,
)


def score_frames(notes: np.ndarray, frame_s: float, frames: int, *, root: int = 0) -> np.ndarray:
    """Frame `n` starts at `n * frame_s`. The first pitch class is that of the pitch `root`."""
    score = np.zeros((frames, 12, LAYERS), np.float32)
    notes = notes.take(np.argsort(notes["start_s"], kind="stable"))  # indexing would copy a record field by field
    pitched, drums = notes.compress(~notes["drum"]), notes.compress(notes["drum"])
    if len(pitched):
        pitch = pitched["pitch"] + np.rint(pitched["bend"]).astype(np.int64) - root
        times = np.stack([pitched[field] / frame_s for field in ("start_s", "end_s", "release_s")], axis=1)
        above, single = _above_neighbours(pitched["start_s"], pitch), alone(pitched)
        register = np.clip(above / 12 + REGISTERS // 2, 0, REGISTERS - 1.001)
        traits = np.stack([strengths(pitched), register, single, _tunefulness(pitched, pitch, single, above)], axis=1)
        _draw(score, times, pitch, traits, _FAMILY_OF_PROGRAM[pitched["program"] % 128], np.exp(-frame_s / _DECAY_S))
    if len(drums):
        hits = np.zeros((frames, LAYERS - DRUMS), np.float32)
        _draw_drums(hits, drums["start_s"] / frame_s, _DRUM_OF_KEY[drums["pitch"] % 128], strengths(drums))
        score[:, :, DRUMS:] = hits[:, None]
    return score


def _above_neighbours(start_s: np.ndarray, pitch: np.ndarray) -> np.ndarray:
    """Semitones above the mean pitch of the notes around. Whole numbers until the last step keep it exact."""
    first = np.searchsorted(start_s, start_s - _AROUND_S)
    last = np.searchsorted(start_s, start_s + _AROUND_S)
    sums = np.concatenate([[0], np.cumsum(pitch)])
    return (pitch * (last - first) - (sums[last] - sums[first])) / (last - first)


def _tunefulness(notes: np.ndarray, pitch: np.ndarray, single: np.ndarray, above: np.ndarray) -> np.ndarray:
    """0 to 1: a melody's notes come one at a time, move mostly by step, and are not low."""
    order = np.argsort(notes["part"], kind="stable")
    part, number = notes["part"][order], np.arange(len(notes))
    first = np.maximum(np.searchsorted(part, part), number - _PHRASE)
    last = np.minimum(np.searchsorted(part, part, side="right"), number + _PHRASE + 1)

    def share(flags: np.ndarray) -> np.ndarray:
        sums = np.concatenate([[0], np.cumsum(flags)])
        return (sums[last] - sums[first]) / (last - first)

    leap = np.abs(np.diff(pitch[order], prepend=pitch[order[0]])) % 12
    by_step, moving = share(np.minimum(leap, 12 - leap) <= 4), np.minimum(3 * share(leap > 0), 1)
    tunefulness = np.empty(len(notes))
    tunefulness[order] = share(single[order]) ** 2 * by_step * moving
    return tunefulness * np.clip((above + 14) / 8, 0, 1)


@inlined_kernel
def _raise(values: np.ndarray, layer: int, value: float) -> None:
    values[layer] = max(values[layer], value)


@kernel
def _draw(
    score: np.ndarray, times: np.ndarray, pitch: np.ndarray, traits: np.ndarray, family: np.ndarray, decay: float
) -> None:
    """`times` is in frames. An onset is shared between its two nearest frames, which keeps its exact time."""
    lowest, highest = np.full(len(score), 1000), np.full(len(score), -1000)
    for n in range(len(pitch)):
        strength, register, single, tuneful = traits[n, 0], traits[n, 1], traits[n, 2], traits[n, 3]
        start = times[n, 0]
        end = max(times[n, 1], start + 0.7)
        release = max(times[n, 2], end)
        lower, upper_share = 3 * int(register), register % 1
        first = max(int(start - 0.5), 0)
        fading = decay ** max(first - start, 0.0)
        for frame in range(first, min(int(max(np.ceil(release), start + 1.5)), len(score))):
            held = max(min(end, frame + 1) - max(start, frame), 0.0)
            pedalled = max(min(release, frame + 1) - max(end, frame), 0.0)
            sounding = strength * (held * (0.6 + 0.4 * fading) + pedalled * 0.6 * fading)
            onset = strength * max(1 - abs(frame + 0.5 - start), 0.0)
            cell = score[frame, pitch[n] % 12]
            for layer, value in enumerate((sounding, onset, strength * held * single)):
                _raise(cell, lower + layer, value * (1 - upper_share))
                _raise(cell, lower + 3 + layer, value * upper_share)
                _raise(cell, 3 * REGISTERS + layer, value)
            _raise(cell, TUNE, held * tuneful)
            _raise(cell, TUNE + 1, onset * tuneful)
            if family[n] >= 0:
                _raise(cell, FAMILIES + family[n], sounding)
            if held + pedalled > 0.3:
                lowest[frame], highest[frame] = min(lowest[frame], pitch[n]), max(highest[frame], pitch[n])
            fading *= decay
    for frame in range(len(score)):
        if lowest[frame] <= highest[frame]:
            score[frame, lowest[frame] % 12, LOWEST] = score[frame, highest[frame] % 12, HIGHEST] = 1


@kernel
def _draw_drums(hits: np.ndarray, starts: np.ndarray, drum: np.ndarray, strength: np.ndarray) -> None:
    for n in range(len(starts)):
        for frame in range(max(int(starts[n] - 0.5), 0), min(int(starts[n] + 1.5), len(hits))):
            _raise(hits[frame], drum[n], strength[n] * (1 - abs(frame + 0.5 - starts[n])))

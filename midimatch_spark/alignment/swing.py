"""Follow a band that swings what the MIDI file has even, or plays even what the file swings.

A smooth tempo cannot do that, and one off-beat is often too faint to show it. So the off-beats of several bars vote.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d

from midimatch_spark.alignment.chords import TOGETHER_S
from midimatch_spark.alignment.sound import FRAME_S
from midimatch_spark.alignment.structure import Segment

_WRITTEN = (1 / 2, 2 / 3)  # where in its beat a file has an off-beat
_PLAYED = np.linspace(0.5, 0.7, 11)  # and where a band may play it. Any later is the fourth sixteenth.
_ON_GRID = 0.03  # of a beat
_AROUND = 97  # beats that vote
_CLEARER = 2.5  # times as much onset as the path finds, above chance
_BEYOND_CHANCE = 4.0  # standard deviations
_SMALLEST_S = 0.04  # less is left to each note


def swung(path: Segment, beats_s: np.ndarray, events_s: np.ndarray, gains: np.ndarray) -> Segment:
    """Move a path's off-beats to where they are played. `beats_s` and `events_s` are times of the MIDI file.

    `gains` has a row of frames for each event: how much onset it would find there. The path has it in the middle.
    """
    first, last = np.searchsorted(beats_s, path.midi_s[[0, -1]])
    if last - first < 2:
        return path
    on_beats = Segment(beats_s[first:last], path.to_audio(beats_s[first:last]))
    beats_s = beats_s[max(first - 1, 0) : last + 1]
    gains = gains - gains.mean(axis=1, keepdims=True)
    count, middle = len(beats_s) - 1, gains.shape[1] // 2
    place = np.interp(events_s, beats_s, np.arange(count + 1), left=np.nan, right=np.nan)
    written = max(_WRITTEN, key=lambda phase: np.sum(np.abs(place % 1 - phase) < _ON_GRID))
    is_off = np.abs(place % 1 - written) < _ON_GRID
    off_beats_s = beats_s[:-1] + written * np.diff(beats_s)
    heard_s = on_beats.extended(beats_s)
    now_s = path.extended(off_beats_s)
    options_s = heard_s[:-1, None] + _PLAYED * np.diff(heard_s)[:, None]

    def pooled(beats: np.ndarray, found: np.ndarray) -> np.ndarray:
        sums = np.zeros((count + 1, *found.shape[1:]))
        np.add.at(sums, beats, found)
        return _AROUND * uniform_filter1d(sums[:count], _AROUND, axis=0, mode="constant")

    beat = place[is_off].astype(int)
    columns = np.rint(middle + (options_s - now_s[:, None])[beat] / FRAME_S).astype(int).clip(0, gains.shape[1] - 1)
    if_moved = pooled(beat, np.take_along_axis(gains[is_off], columns, axis=1))
    if_kept = pooled(beat, gains[is_off, middle])
    by_chance = np.sqrt(pooled(beat, gains[is_off].var(axis=1)).clip(1e-3))
    shifts_s = options_s[np.arange(count), if_moved.argmax(axis=1)] - now_s
    moves = if_moved.max(axis=1) > np.maximum(_CLEARER * if_kept, _BEYOND_CHANCE * by_chance)
    moves &= np.abs(shifts_s) > _SMALLEST_S
    if not moves.any():
        return path
    knots_s = np.concatenate([beats_s, off_beats_s])
    order = np.argsort(knots_s)
    by_knot_s = np.concatenate([np.zeros(count + 1), shifts_s * moves])
    inside_s = knots_s[(knots_s > path.midi_s[0]) & (knots_s < path.midi_s[-1])]
    apart = path.midi_s[np.searchsorted(path.midi_s, inside_s - TOGETHER_S)] > inside_s + TOGETHER_S
    midi_s = np.union1d(path.midi_s, inside_s[apart])
    return Segment(midi_s, path.to_audio(midi_s) + np.interp(midi_s, knots_s[order], by_knot_s[order]))

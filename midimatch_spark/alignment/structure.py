"""The coarse alignment: which passages of the MIDI file are played when, from embeddings of the two."""

from typing import NamedTuple

import numpy as np

from midimatch_spark.alignment.repeats import settle_ties
from midimatch_spark.dtw.jumps import JumpCosts, follow
from midimatch_spark.features.cqt import moving_mean
from midimatch_spark.hashing.grid import HASH_S

_LONGEST_HOLD_S = 3.0  # a shorter pause is a fermata, and does not end a passage
_SHORTEST_S = 1.5  # anything shorter fits somewhere by chance
_SLOPE_OVER = 16  # frames over which the local tempo is measured
# As shares of the usual similarity, chosen on real clips and on renders with a few seconds cut or repeated.
# With a cheaper bend, the path hurries through a short cut and does not jump it.
_WHOLE_COSTS = JumpCosts(pause=0.4, switch=1.5, bend=0.35, jump=6, distance=0.002, ending=4.5, opening=4.5)
# An excerpt has no reason to reach either end, and has more places where a few seconds of it fit by chance.
_EXCERPT_COSTS = _WHOLE_COSTS._replace(jump=10, ending=0, opening=0)
# In a whole song, a verse often fits another verse's notes a little better than its own, which have the right words.
_TRACK_COSTS = _WHOLE_COSTS._replace(jump=8, distance=0.035)
_TRACK_S = 60.0  # a shorter performance has no room for verses
EXCERPT = 0.5  # a recording under this share of the MIDI file's length is one
_PROBE_COSTS = JumpCosts(pause=0.1, switch=1.0, bend=0.04, jump=4.0, distance=0.0)  # the tempo is not known yet
_COMMON = 0.7  # of each side's mean is taken off: what lasts all through tells the song, but no place in it
_PROBE = 1024  # frames that are enough to find the tempo


class Segment(NamedTuple):
    """A passage played straight through: times that correspond, both rising."""

    midi_s: np.ndarray
    audio_s: np.ndarray

    def to_audio(self, midi_s: np.ndarray) -> np.ndarray:
        """Turn times of the MIDI file into the recording's. Those outside the passage go to its ends."""
        return np.interp(midi_s, self.midi_s, self.audio_s)

    def extended(self, midi_s: np.ndarray) -> np.ndarray:
        """Do `to_audio`, but go on beyond the passage at its mean tempo."""
        slope = np.ptp(self.audio_s) / np.ptp(self.midi_s)
        return self.to_audio(midi_s) + slope * (midi_s - midi_s.clip(self.midi_s[0], self.midi_s[-1]))


def find_segments(audio: np.ndarray, midi: np.ndarray) -> list[Segment]:
    """Find the passages that are played, in the recording's order, from embeddings in one key: frames by values."""
    audio, midi = (centred(side) for side in (audio, midi))
    tempo, fit = _tempo_and_fit(audio[max(len(audio) - _PROBE, 0) // 2 :][:_PROBE], midi)
    played = np.minimum(np.rint(np.arange(0, len(midi) - 0.5, tempo)).astype(int), len(midi) - 1)
    is_excerpt = len(audio) < EXCERPT * len(played)
    is_track = not is_excerpt and len(audio) * HASH_S > _TRACK_S
    shares = _EXCERPT_COSTS if is_excerpt else _TRACK_COSTS if is_track else _WHOLE_COSTS
    costs = JumpCosts(*(fit * share for share in shares))
    position, playing = (_follow_in_order if is_track else follow)(audio, midi[played], costs)
    runs = _passages(position, playing)
    paths = [position[run] * tempo for run in runs]
    if is_excerpt and runs:
        paths = settle_ties([audio[run] for run in runs], paths, midi, tempo=tempo, bend=costs.bend)
    return [_segment(run, path) for run, path in zip(runs, paths, strict=True)]


def centred(embedding: np.ndarray) -> np.ndarray:
    """Take most of what all frames share out of an embedding of frames by values."""
    return embedding - _COMMON * embedding.mean(axis=0)


def rising(times_s: np.ndarray, step_s: float = 1e-3) -> np.ndarray:
    """Make each time at least `step_s` later than the one before, by the least change."""
    ramp = np.arange(len(times_s)) * step_s
    return np.maximum.accumulate(times_s - ramp) + ramp


def _follow_in_order(audio: np.ndarray, midi: np.ndarray, costs: JumpCosts) -> tuple[np.ndarray, np.ndarray]:
    """As `follow`, but the frames that are left at the file's end cost as much as those that are jumped over.

    Every path that only moves forward then pays the same for distance, and each frame that is played again costs extra.
    The charge is made in one more frame of the recording, which is like each frame of the file by its position alone.
    """
    audio = np.pad(audio, ((0, 1), (0, 1)))
    audio[-1, -1] = 1
    midi = np.pad(midi, ((0, 0), (0, 1)))
    midi[:, -1] = costs.distance * np.arange(len(midi))
    position, playing = follow(audio, midi, costs)
    return position[:-1], playing[:-1]


def _passages(position: np.ndarray, playing: np.ndarray) -> list[np.ndarray]:
    """The recording's frames in each passage that is long enough."""
    frames = np.flatnonzero(playing)
    if len(frames) < 2:
        return []
    steps = np.diff(position[frames])
    breaks = np.flatnonzero((steps < 0) | (steps > 3) | (np.diff(frames) > _LONGEST_HOLD_S / HASH_S)) + 1
    return [run for run in np.split(frames, breaks) if min(len(run), np.ptp(position[run]) + 1) * HASH_S >= _SHORTEST_S]


def _segment(audio_frames: np.ndarray, midi_frames: np.ndarray) -> Segment:
    midi_s = (midi_frames + 0.5) * HASH_S
    midi_s = np.concatenate([midi_s[:1], moving_mean(midi_s, 3)[1:-1], midi_s[-1:]])
    return Segment(rising(midi_s), (audio_frames + 0.375) * HASH_S)


def _tempo_and_fit(audio: np.ndarray, midi: np.ndarray) -> tuple[float, float]:
    """The MIDI file's frames for each of the recording's, and the similarity that is usual along the path."""
    position, playing = follow(audio, midi, _PROBE_COSTS)
    steps = np.diff(position)[playing[1:] & playing[:-1]]
    steps = steps[(steps >= 0) & (steps <= 3)]
    if len(steps) < 8:
        return 1.0, 0.1
    fits = np.einsum("ij,ij->i", audio[playing], midi[position[playing]])
    # The mean of all would count a cut that the path hurried through, and a median moves in steps of 6%.
    slopes = np.sort(moving_mean(steps, _SLOPE_OVER))
    tempo = slopes[len(slopes) // 4 : -(len(slopes) // 4)].mean()
    return float(np.clip(tempo, 0.25, 3)), max(float(np.median(fits)), 0.1)

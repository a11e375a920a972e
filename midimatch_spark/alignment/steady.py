"""A second opinion for music that is played to a beat: one smooth tempo that puts all of the onsets on the sound.

Chords that are placed one by one follow rubato, but on a dense record they also follow the singer and the noise. Here
the chords, the drums and the MIDI file's beats vote together. Wherever a smooth tempo finds the onsets about as well
as the free chords did, it replaces them.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solveh_banded
from scipy.ndimage import gaussian_filter1d, maximum_filter1d, median_filter

from midimatch_spark.alignment.chords import TOGETHER_S, Chords
from midimatch_spark.alignment.sound import FRAME_S, HIGH, LOW, MIDDLE, PULSE, Sound
from midimatch_spark.alignment.structure import Segment
from midimatch_spark.alignment.swing import swung
from midimatch_spark.dtw.steady import Events, steadiest_knots
from midimatch_spark.media.kits import CRASHES, HI_HATS, KICKS, RIDES, SHAKERS, TOMS

_KNOT_S = 1.0  # about two beats
_REACH_S = 0.35  # more than the half beat by which the free chords may have slipped
_REACH = round(_REACH_S / FRAME_S) + 2  # frames of gains on either side of a path
# These were chosen on real clips and on renders, where the error is flat over a wide range of each.
_STIFFNESS, _SLACK_S = 1.5, 0.02  # the gain that a frame's change of tempo costs, and the change that comes cheaper
_STROKE_WEIGHT, _BEAT_WEIGHT = 2.0, 2.0  # against a chord's gain
_PITCHED_STROKE = 0.3  # of a drum's weight
_GUESS_STIFFNESS = 10.0  # smooths over about four knots on either side
_STROKE_LEAD_S = 0.01  # the flux peaks this long before an onset, as the onset enters its window
# Of the onsets that the free chords find, a smooth tempo finds about all on pop records, and half under rubato.
_AS_GOOD = (0.8, 0.7)  # the share that is asked of it without drums, and with them
_AS_GOOD_IN_ANALYSIS = (0.5, 0.3)  # there a free chord can always find the start of some segment
_DRUMMED = 0.5  # the share of seconds with a stroke from which music counts as having drums
_SLID_S = 0.2  # without drums, a smooth tempo that stays this far from the free chords does not replace them
_SLID_FROM_EVEN_S = 0.03  # nor one that is this far from chords which keep time by themselves
_AROUND_S = 5.0  # how far that comparison looks
_STRAY_S = 0.05  # a chord this far from the first guess counts for less in it
_KICKS = KICKS + TOMS[:2]  # with the floor toms
_CYMBALS = (*HI_HATS, *RIDES, *CRASHES, *SHAKERS, 80, 81, 82)  # with the triangle, and the shaker that GS adds
_ONE_STROKE_S = 0.01  # strokes closer than this are one


class Rhythm(NamedTuple):
    """The times of a MIDI file's onsets and beats, and for each what it should add to the columns of the strokes.

    `drums_s` has the times of the drums alone.
    """

    midi_s: np.ndarray
    strokes: np.ndarray
    drums_s: np.ndarray


def rhythm_of(notes: np.ndarray, beats_s: np.ndarray) -> Rhythm:
    """Gather a MIDI file's strokes from all of its notes, drums included, and the times of its beats."""
    drum, key = notes["drum"], notes["pitch"]
    low = np.where(drum, np.isin(key, _KICKS), key < 48)
    band = np.where(low, LOW, np.where(drum & np.isin(key, _CYMBALS), HIGH, MIDDLE))
    loudness = notes["velocity"] / 127 * np.maximum(notes["volume"], 0.1) * np.where(drum, 1, _PITCHED_STROKE)
    ticks = np.rint(np.concatenate([notes["start_s"], beats_s]) / _ONE_STROKE_S)
    _, first, event = np.unique(ticks, return_index=True, return_inverse=True)
    strokes = np.zeros((len(first), 4), np.float32)
    np.maximum.at(strokes, (event[: len(notes)], band), _STROKE_WEIGHT * loudness)
    strokes[:, HIGH] = np.maximum(strokes[:, HIGH], strokes[:, MIDDLE] / 2)  # a snare or a pluck is bright too
    strokes[event[len(notes) :], PULSE] = _BEAT_WEIGHT
    return Rhythm(np.concatenate([notes["start_s"], beats_s])[first], strokes, notes["start_s"][drum])


def steadied(
    sound: Sound, rhythm: Rhythm, chords: Chords, free_s: np.ndarray, attack_s: float
) -> tuple[np.ndarray, np.ndarray]:
    """Smooth a path where the music keeps time. Give the MIDI file's times and the recording's, from chord to chord.

    `free_s` is where each chord was placed on its own, and `attack_s` how much of that corrects for slow attacks.
    """
    count = round(np.ptp(free_s) / _KNOT_S) + 1
    if count < 3:
        return chords.midi_s, free_s
    knots_s = np.linspace(chords.midi_s[0], chords.midi_s[-1], count)
    guess_s = _smooth_guess(np.interp(knots_s, chords.midi_s, free_s))
    votes = _votes(sound, rhythm, chords, Segment(knots_s, guess_s), attack_s)
    events = Events(np.interp(votes.midi_s, knots_s, np.arange(count)), votes.first, votes.gain)
    smooth_s = FRAME_S * steadiest_knots(
        events, guess_s / FRAME_S, reach=_REACH_S / FRAME_S, step=0.5, stiffness=_STIFFNESS, slack=_SLACK_S / FRAME_S
    )
    smooth, free = Segment(knots_s, smooth_s), Segment(chords.midi_s, free_s)

    def found(path: Segment) -> np.ndarray:
        """Around each knot, how much more onset the path finds than one that is put anywhere."""
        onset_gain = _votes(sound, rhythm, chords, path, attack_s).onset_gain  # at a fermata it is far from the guess
        above_chance = onset_gain[:, _REACH] - onset_gain.mean(axis=1)
        return _around(np.bincount(np.rint(events.place).astype(int), above_chance, count))

    drummed = _around(np.histogram(rhythm.drums_s, count, (knots_s[0], knots_s[-1]))[0] > 0)
    least = np.interp(drummed, [0, _DRUMMED], _AS_GOOD if sound.from_samples else _AS_GOOD_IN_ANALYSIS)
    keeps_time = found(smooth) >= least * found(free)
    if sound.from_samples:
        # To get round a fermata, a smooth tempo may slide by a whole chord, and still find an onset for each.
        apart_s = np.abs(smooth_s - free.to_audio(knots_s))
        slid = median_filter(apart_s, 3, mode="nearest") > _SLID_S
        slid |= (maximum_filter1d(apart_s, 3) > _SLID_FROM_EVEN_S) & (_unevenness_s(free, knots_s) < FRAME_S)
        keeps_time &= ~slid | (drummed > _DRUMMED)
    after = np.searchsorted(chords.midi_s, knots_s - TOGETHER_S)
    apart = chords.midi_s[after] > knots_s + TOGETHER_S  # a knot on top of a chord would only crowd the path
    points_s = np.union1d(chords.midi_s, knots_s[apart])
    share = np.interp(points_s, knots_s, keeps_time)
    path = Segment(points_s, share * smooth.to_audio(points_s) + (1 - share) * free.to_audio(points_s))
    along = _votes(sound, rhythm, chords, path, attack_s)
    return swung(path, rhythm.midi_s[rhythm.strokes[:, PULSE] > 0], along.midi_s, along.onset_gain)


class _Votes(NamedTuple):
    """Every chord, stroke and beat in order, with its gains from frame `first` on, and those for its onset alone."""

    midi_s: np.ndarray
    first: np.ndarray
    gain: np.ndarray
    onset_gain: np.ndarray


def _votes(sound: Sound, rhythm: Rhythm, chords: Chords, path: Segment, attack_s: float) -> _Votes:
    """Column `_REACH` of the gains is where `path` puts each event."""
    inside = (rhythm.midi_s >= path.midi_s[0]) & (rhythm.midi_s <= path.midi_s[-1])
    midi_s = np.concatenate([chords.midi_s, rhythm.midi_s[inside]])
    is_chord = np.arange(len(midi_s)) < len(chords.midi_s)
    lead = np.where(is_chord, attack_s, _STROKE_LEAD_S) / FRAME_S  # from the frame that shows an onset to the onset
    frames = np.rint(path.to_audio(midi_s) / FRAME_S - lead).astype(int)[:, None] + np.arange(-_REACH, _REACH)

    rise, change = chords.gains(sound, frames[is_chord])
    audio_strokes = sound.strokes[frames[~is_chord].clip(0, len(sound.strokes) - 1)]
    stroke = (audio_strokes @ rhythm.strokes[inside][:, :, None])[..., 0]
    order = np.argsort(midi_s, kind="stable")
    gain, onset_gain = np.concatenate([rise + change, stroke]), np.concatenate([rise, stroke])
    return _Votes(midi_s[order], (frames[:, 0] + lead)[order], gain[order], onset_gain[order])


def _unevenness_s(path: Segment, knots_s: np.ndarray) -> np.ndarray:
    """Around each knot, how far a chord usually lies from where its two neighbours would put it."""
    if len(path.midi_s) < 3:
        return np.full(len(knots_s), np.inf)
    share = np.diff(path.midi_s)[:-1] / (path.midi_s[2:] - path.midi_s[:-2])
    expected_s = path.audio_s[:-2] + share * (path.audio_s[2:] - path.audio_s[:-2])
    usual_s = median_filter(np.abs(path.audio_s[1:-1] - expected_s), 9, mode="reflect")  # a fermata moves two of them
    return np.interp(knots_s, path.midi_s[1:-1], usual_s)


def _around(by_knot: np.ndarray) -> np.ndarray:
    return gaussian_filter1d(by_knot.astype(np.float64), _AROUND_S / _KNOT_S)


def _smooth_guess(times_s: np.ndarray) -> np.ndarray:
    """A smoothing spline through evenly spaced times, which takes little notice of those that lie far from it."""
    count = len(times_s)
    bands = np.zeros((3, count))  # of the sum of squared second differences, as `solveh_banded` takes them
    bands[0, 2:] = 1
    bands[1, 1:] = np.convolve(np.ones(count - 2), [-2, -2])
    bands[2] = np.convolve(np.ones(count - 2), [1, 4, 1])
    weights = np.ones(count)
    for _ in range(4):
        smooth_s = solveh_banded(_GUESS_STIFFNESS * bands + np.outer([0, 0, 1], weights), weights * times_s)
        weights = 1 / np.hypot(1, (times_s - smooth_s) / _STRAY_S)
    return smooth_s

"""The fine alignment: put each chord of a passage on the frame where its notes begin.

A second pass uses the tempo that the first one found. Then a smooth tempo takes over wherever it does as well.
"""

import numpy as np
from scipy.ndimage import median_filter

from midimatch_spark.alignment.chords import TOGETHER_S, chord_times, chords_at
from midimatch_spark.alignment.sound import FRAME_S, Sound
from midimatch_spark.alignment.steady import Rhythm, steadied
from midimatch_spark.alignment.structure import Segment, rising
from midimatch_spark.dtw.events import place_events

_REACH_S = (1.2, 0.5)  # how far a chord may move, in each pass
_STIFFNESS = (4.0, 6.0)  # the second pass knows the tempo better
_TOLERANCE_S = 0.06  # so that short intervals, which players stretch most, may vary more
# Onsets alone fit as well half a beat out, so a chord pays for each second that it strays from the coarse path.
_PULL = (3.0, 6.0)  # without drums, and with them: a band seldom holds a chord, which is where that path errs
_LEEWAY_S = 0.15  # the coarse path's usual error, which is free
_ATTACK_SHARE = 0.3  # of the way up the average attack
_ATTACK_LEAD_S = 0.008  # the filters reach that share this long before an abrupt onset
_EDGE_S = 0.3  # chords this far before a passage's room may still belong to it
_FORBIDDEN = -1000  # a gain that no number of good onsets makes up for


def refine(
    sound: Sound,
    notes: np.ndarray,
    rhythm: Rhythm,
    coarse: Segment,
    room_s: tuple[float, float],
    span_s: tuple[float, float],
) -> Segment | None:
    """Time each chord of a coarsely aligned passage, or give None if it has fewer than two.

    `notes` are pitched and in the recording's key. The result keeps within `room_s` of the recording.
    Its chords are those that start within `span_s` of the MIDI file.
    """
    starts_s = notes["start_s"][(notes["start_s"] >= span_s[0]) & (notes["start_s"] < span_s[1])]
    midi_s = chord_times(starts_s)
    audio_s = coarse.extended(midi_s)
    inside = (audio_s > room_s[0] - _EDGE_S) & (audio_s < room_s[1])
    midi_s, audio_s = midi_s[inside], audio_s[inside]
    if len(midi_s) < 2:
        return None
    chords, coarse_s = chords_at(midi_s, notes, sound.templates), audio_s
    pull = _PULL[bool(np.any((rhythm.drums_s >= midi_s[0]) & (rhythm.drums_s <= midi_s[-1])))]
    for reach_s, stiffness in zip(_REACH_S, _STIFFNESS, strict=True):
        first = np.rint((rising(audio_s, 0) - reach_s) / FRAME_S).astype(int)
        frames = first[:, None] + np.arange(int(2 * reach_s / FRAME_S))
        gain = np.add(*chords.gains(sound, frames))
        gain -= pull * np.maximum(np.abs(frames * FRAME_S - coarse_s[:, None]) - _LEEWAY_S, 0)
        gain[(frames < room_s[0] / FRAME_S) | (frames > room_s[1] / FRAME_S)] = _FORBIDDEN
        expected = np.diff(midi_s) * _local_slope(midi_s, audio_s) / FRAME_S
        placed = place_events(first, gain, expected, stiffness=stiffness, tolerance=_TOLERANCE_S / FRAME_S)
        audio_s = placed * FRAME_S
    attack_s = _attack_s(sound, placed, chords.onsets) if sound.from_samples else 0.0
    last_slope = _local_slope(midi_s, audio_s)[-1]
    midi_s, audio_s = steadied(sound, rhythm, chords, audio_s + attack_s, attack_s)
    audio_s = audio_s.clip(*room_s)

    # The last chord rings until its notes end, or until the next one, which is not played.
    last_s = notes["end_s"][(notes["start_s"] >= midi_s[0]) & (notes["start_s"] <= midi_s[-1] + TOGETHER_S)].max()
    later = notes["start_s"][notes["start_s"] > midi_s[-1] + TOGETHER_S]
    end_s = max(min(last_s, later.min(initial=np.inf) - 1e-4), midi_s[-1] + TOGETHER_S)
    rung_s = min(audio_s[-1] + (end_s - midi_s[-1]) * last_slope, room_s[1])
    return Segment(np.append(midi_s, end_s), rising(np.append(audio_s, rung_s)))


def _attack_s(sound: Sound, frames: np.ndarray, onsets: np.ndarray) -> float:
    """Where notes really begin, against their frames. Bowed and blown ones take over only well after they start."""
    steps = np.arange(-12, 9)
    around = sound.spectra[(frames[:2000, None] + steps).clip(0, len(sound.spectra) - 1)]
    level = np.einsum("esb,eb->s", around, onsets[:2000])
    lowest = int(level[:12].argmin())
    rise = np.maximum.accumulate(level[lowest:] - level[lowest])
    return float(
        np.clip(np.interp(_ATTACK_SHARE * rise[-1], rise, steps[lowest:]) * FRAME_S + _ATTACK_LEAD_S, -0.06, 0.02)
    )


def _local_slope(midi_s: np.ndarray, audio_s: np.ndarray) -> np.ndarray:
    """The median tempo ratio around each interval, which one fermata does not move."""
    span = min(2, len(midi_s) - 1)
    reach_s = np.maximum(midi_s[span:], np.minimum(midi_s[:-span] + 0.8, midi_s[-1]))
    slopes = (np.interp(reach_s, midi_s, audio_s) - audio_s[:-span]) / (reach_s - midi_s[:-span])
    return median_filter(np.pad(slopes, (span - 1, 0), mode="edge"), 9, mode="nearest").clip(0.1, 10)

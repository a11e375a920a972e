"""The fine alignment: put each chord of a passage on the frame where its notes begin.

A frame's gain has two terms. New harmonics must rise there. And the spectrum must look more like the chord before
until then, and more like this chord after. A second pass uses the tempo that the first one found.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from midimatch_spark.alignment.structure import Segment, rising
from midimatch_spark.dtw.events import place_events
from midimatch_spark.features import cqt
from midimatch_spark.media.audio import RATE

HOP_LENGTH = 128
FRAME_S = HOP_LENGTH / RATE
_TOGETHER_S = 0.02  # onsets closer than this are one chord
_REACH_S = (1.2, 0.5)  # how far a chord may move, in each pass
_STIFFNESS = (4.0, 6.0)
_TOLERANCE_S = 0.06
_ONSET_WEIGHT, _SPECTRUM_WEIGHT = 4.0, 1.0
_LAG = 3  # frames over which a rise is measured
_ATTACK_SHARE = 0.3  # of the way up the average attack
_ATTACK_LEAD_S = 0.008  # the filters reach that share this long before an abrupt onset
_APART, _CLEAR_STEP = 16, 0.03  # frames that a note may lie from its chord, and the rise that shows it does
_EDGE_S = 0.6  # chords this far outside a coarse passage may still belong to it


class Sound(NamedTuple):
    """Unit spectra and their rises, frames by CQT bins."""

    spectra: np.ndarray
    rises: np.ndarray


def analyse(samples: np.ndarray) -> Sound:
    magnitudes = cqt.cqt(samples, hop_length=HOP_LENGTH, tuning=cqt.estimate_tuning(samples), longest_s=0.11)
    levels = cqt.log_levels(magnitudes, context=257)
    padded = np.pad(levels, ((_LAG, 0), (0, 0)))
    # Against the louder of a bin's neighbours, so that vibrato is no onset.
    before = np.maximum(padded[:-_LAG], 0.8 * maximum_filter1d(padded[:-_LAG], 3, axis=1))
    rises = np.maximum(levels - before, 0)
    strength = np.linalg.norm(rises, axis=1)
    rises /= (cqt.moving_mean(maximum_filter1d(strength, 43), 173) + 0.3 * strength.mean() + 1e-6)[:, None]
    return Sound(levels / np.sqrt(np.einsum("ij,ij->i", levels, levels) + 4)[:, None], rises)


def harmonics() -> np.ndarray:
    """MIDI pitches by CQT bins."""
    distance = np.arange(cqt.BINS) + cqt.LOWEST - np.arange(128)[:, None]
    width = np.maximum(0.5, 110 / cqt.frequency(np.arange(cqt.BINS) + cqt.LOWEST))  # low filters are cut short
    peaks = [h**-0.6 * np.exp(-0.5 * ((distance - 12 * np.log2(h)) / width) ** 2) for h in range(1, 9)]
    return np.max(peaks, axis=0).astype(np.float32)


def refine(
    sound: Sound, notes: np.ndarray, coarse: Segment, room_s: tuple[float, float], span_s: tuple[float, float]
) -> Segment | None:
    """`notes` are pitched and in the recording's key. The result keeps within `room_s` of the recording.

    Its chords are those that start within `span_s` of the MIDI file.
    """
    starts_s = notes["start_s"][(notes["start_s"] >= span_s[0]) & (notes["start_s"] < span_s[1])]
    midi_s = _chords(starts_s)
    slope = np.ptp(coarse.audio_s) / np.ptp(coarse.midi_s)
    audio_s = coarse.to_audio(midi_s) + slope * (midi_s - midi_s.clip(coarse.midi_s[0], coarse.midi_s[-1]))
    inside = (audio_s > room_s[0] - _EDGE_S / 2) & (audio_s < room_s[1])
    midi_s, audio_s = midi_s[inside], audio_s[inside]
    if len(midi_s) < 2:
        return None
    sounding, struck = _rolls(notes, midi_s)
    templates = harmonics()
    onsets, spectra = cqt.unit_rows(struck @ templates), cqt.unit_rows(np.sqrt(sounding @ templates**2))
    for reach_s, stiffness in zip(_REACH_S, _STIFFNESS, strict=True):
        first = np.rint((rising(audio_s, 0) - reach_s) / FRAME_S).astype(int)
        frames = first[:, None] + np.arange(int(2 * reach_s / FRAME_S))
        gain = _gains(sound, frames, onsets, spectra)
        gain[(frames < room_s[0] / FRAME_S) | (frames > room_s[1] / FRAME_S)] = -1000
        expected = np.diff(midi_s) * _local_slope(midi_s, audio_s) / FRAME_S
        placed = place_events(first, gain, expected, stiffness=stiffness, tolerance=_TOLERANCE_S / FRAME_S)
        audio_s = placed * FRAME_S
    audio_s = (audio_s + _attack_s(sound, placed, onsets)).clip(*room_s)
    last_s = notes["end_s"][(notes["start_s"] >= midi_s[0]) & (notes["start_s"] <= midi_s[-1] + _TOGETHER_S)].max()
    later = notes["start_s"][notes["start_s"] > midi_s[-1] + _TOGETHER_S]
    end_s = max(min(last_s, later.min(initial=np.inf) - 1e-4), midi_s[-1] + _TOGETHER_S)
    ring_s = (end_s - midi_s[-1]) * _local_slope(midi_s, audio_s)[-1]
    return Segment(np.append(midi_s, end_s), rising(np.append(audio_s, min(audio_s[-1] + ring_s, room_s[1]))))


def own_starts(sound: Sound, notes: np.ndarray) -> np.ndarray:
    """Each aligned note's start, moved from its chord's halfway to where its own harmonics step up.

    Players do not come in together. A note whose step is unclear stays with its chord.
    """
    steps, side, templates = np.arange(-_APART, _APART + 1), 6, cqt.unit_rows(harmonics() ** 2)
    shifts, clear = np.zeros(len(notes)), np.zeros(len(notes), bool)
    for n, (start_s, pitch) in enumerate(notes[["start_s", "pitch"]].tolist()):
        frames = (round(start_s / FRAME_S) + np.arange(-_APART - side, _APART + side)).clip(0, len(sound.spectra) - 1)
        sums = np.concatenate([[0], np.cumsum(sound.spectra[frames] @ templates[pitch])]) / side
        rise = (sums[2 * side :] - 2 * sums[side:-side] + sums[: -2 * side]) * np.exp(-0.5 * (2 * steps / _APART) ** 2)
        shifts[n], clear[n] = steps[rise.argmax()] * FRAME_S, rise.max() > _CLEAR_STEP
    usual_s = np.median(shifts[clear]) if clear.any() else 0
    return np.maximum(notes["start_s"] + clear * (shifts - usual_s) / 2, 0)  # both estimates are about as noisy


def _chords(starts_s: np.ndarray) -> np.ndarray:
    chords: list[float] = []
    for start_s in np.unique(starts_s).tolist():
        if not chords or start_s - chords[-1] > _TOGETHER_S:
            chords.append(start_s)
    return np.array(chords)


def _rolls(notes: np.ndarray, chords_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Chords by pitches: what sounds from each chord to the next, and what begins with it."""
    sounding, struck = np.zeros((2, len(chords_s), 128), np.float32)
    notes = notes[(notes["release_s"] > chords_s[0]) & (notes["start_s"] <= chords_s[-1] + _TOGETHER_S)]
    firsts = np.searchsorted(chords_s, notes["start_s"], side="right") - 1
    lasts = np.maximum(np.searchsorted(chords_s, notes["release_s"] - 0.03), firsts + 1)
    pitches = np.rint(notes["pitch"] + notes["bend"]).clip(0, 127).astype(int)
    strengths = np.sqrt(notes["velocity"] / 127 * np.maximum(notes["volume"], 0.1))
    for first, last, pitch, strength, start_s in zip(firsts, lasts, pitches, strengths, notes["start_s"], strict=True):
        held = slice(max(first, 0), last)
        level = strength * (0.5 + 0.5 * np.exp(np.minimum(start_s - chords_s[held], 0) / 0.5))
        sounding[held, pitch] = np.maximum(sounding[held, pitch], level)
        if first >= 0:
            struck[first, pitch] = strength
    return sounding, struck


def _gains(sound: Sound, frames: np.ndarray, onsets: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    # What comes before the first chord is unknown. It may be silence or applause, so it is anything without its peaks.
    shapeless = cqt.moving_mean(spectra[0], 7)[None]
    changes = np.concatenate([shapeless, spectra[:-1]]) - spectra
    gain = np.empty(frames.shape, np.float32)
    for start in range(0, len(frames), 256):
        part = slice(start, start + 256)
        at = frames[part].clip(0, len(sound.spectra) - 1)
        lingering = (sound.spectra[at] @ changes[part, :, None])[..., 0]
        if not start:
            lingering[0] += 0.4 * np.abs(lingering[0]).max()
        rise = (sound.rises[(frames[part] + _LAG // 2).clip(0, len(sound.rises) - 1)] @ onsets[part, :, None])[..., 0]
        gain[part] = _ONSET_WEIGHT * rise + _SPECTRUM_WEIGHT * (np.cumsum(lingering, axis=1) - lingering)
    return gain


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

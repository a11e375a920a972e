"""Take a score's own beats and bars, where the path puts them, and say how likely each is to be right."""

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from midimatch_spark.features.cqt import moving_mean
from midimatch_spark.features.network import Networks
from midimatch_spark.labels.audio_features import AudioFeatures
from midimatch_spark.labels.bar_lines import BarLines
from midimatch_spark.labels.bars import NO_BEATS, FoundBeats
from midimatch_spark.labels.frames import FRAME_S, contrasts, frame_at, means_between, spikes
from midimatch_spark.labels.votes import Transcription

_SHORTEST_BEAT_S = 0.01  # where the path is flat, beats fall on each other
_OFFSETS_S = (-0.2, -0.1, 0.0, 0.1, 0.2)  # from a beat, at which the sound is searched for its notes
_LASTING = 0.25  # of the beats. A lone bar of six is one of four that was stretched, or holds a cadenza.
_NEAR, _AROUND = 5, 33  # beats


def score_beats(audio: AudioFeatures, score: Transcription, networks: Networks) -> FoundBeats:
    """List the beats from the score's first note to the start of its last. Nothing marks those of a final chord."""
    starts_s = score.notes["start_s"]
    kept = np.diff(score.beats_s, append=np.inf) > _SHORTEST_BEAT_S
    kept &= (score.beats_s >= 0) & (score.beats_s < audio.duration_s)
    kept &= (score.beats_s < starts_s.max(initial=0) + FRAME_S) | (score.bars.struck > 0)
    if kept.sum() < 2:
        return NO_BEATS
    meter, evidence = score.bars.meter, _evidence(audio, score)
    numbers = meter.beat
    if (compound := _in_compound_time(score.bars)).any():
        kept &= ~compound | (numbers % 3 == 1)
        numbers = np.where(compound, numbers // 3 + 1, numbers)
    confidences = networks["score_beat_confidence"].probabilities(evidence)
    return FoundBeats(score.beats_s, numbers, meter.signature, confidences, evidence).where(kept)


def _in_compound_time(bars: BarLines) -> np.ndarray:
    """Which beats are of a lasting 6/4, 9/4 or 12/4 whose quarters go in threes, and so are counted as 6/8 is."""
    numerators, denominators = bars.meter.signature.T
    written = np.isin(numerators, (6, 9, 12)) & (denominators < 8) & ~bars.mended & ~bars.drummed
    if written.mean() < _LASTING:
        return np.zeros(len(written), bool)
    third, fourth, fifth = (bars.strength[written & (bars.meter.beat == number)].sum() for number in (3, 4, 5))
    return written & (fourth > max(third, fifth))


def _evidence(audio: AudioFeatures, score: Transcription) -> np.ndarray:
    """Beats by values: what the sound, the tempo and the file say of each, of those near it, and of those around."""
    bars, times_s = score.bars, score.beats_s
    frames = frame_at(times_s, len(audio.loudness))
    is_downbeat = bars.meter.beat == 1
    fits_its_number = np.where(is_downbeat, 2, -1) * np.tanh(bars.strength / 3)
    of_file = [bars.struck > 0, np.log1p(bars.struck), bars.mended, fits_its_number]
    own = np.column_stack([*_heard(audio, score), *_paced(times_s), *of_file, score.votes.trust[frames]])
    beat_s = np.log(np.median(np.diff(times_s)).clip(0.1, 4))
    is_default = (bars.meter.signature == (4, 4)).all()
    whole = np.tile([beat_s, is_default, bars.drummed.mean(), len(audio.beats_s) > 0], (len(own), 1))
    amid_path = np.minimum(*(moving_mean(score.votes.voters > 0, length)[frames] for length in (21, 81)))
    numerators = bars.meter.signature[:, 0]
    is_rare = np.bincount(numerators)[numerators] < _LASTING * len(numerators)
    columns = [own, moving_mean(own, _NEAR), moving_mean(own, _AROUND), whole, is_downbeat, amid_path, is_rare]
    return np.column_stack(columns).astype(np.float32)


def _heard(audio: AudioFeatures, score: Transcription) -> list[np.ndarray]:
    """Whether the sound has an onset on each beat, and of the pitches that start there, or rather has one beside it."""
    times_s, frames = score.beats_s, len(audio.loudness)
    starts_s, pitches = score.notes["start_s"], score.notes["pitch"] % 12
    starting = np.column_stack([spikes(starts_s, pitches == pitch, frames) for pitch in range(12)])
    starting = contrasts(np.sqrt(maximum_filter1d(starting, 3, axis=0)[frame_at(times_s, frames)]))

    def after(values: np.ndarray, at_s: np.ndarray) -> np.ndarray:
        return means_between(values, at_s + FRAME_S, at_s + 3 * FRAME_S)

    def rise(values: np.ndarray, at_s: np.ndarray) -> np.ndarray:
        return after(values, at_s) - means_between(values, at_s - 2 * FRAME_S, at_s)

    rises = [(rise(audio.chroma, times_s + by_s) * starting).sum(axis=1) for by_s in _OFFSETS_S]
    onsets = [np.interp((times_s + by_s / 2) / FRAME_S, np.arange(frames), audio.onsets) for by_s in _OFFSETS_S]
    sounding = (contrasts(after(audio.chroma, times_s)) * starting).sum(axis=1)
    return [*rises, *onsets, sounding, rise(audio.loudness, times_s), after(audio.loudness, times_s)]


def _paced(times_s: np.ndarray) -> list[np.ndarray]:
    """How long each beat is, and how far it breaks the tempo. A path that slips makes one long and the next short."""
    lengths = np.log(np.diff(times_s).clip(0.05, 5))
    unusual = np.pad(lengths - median_filter(lengths, 9, mode="mirror"), 1)
    before, after = unusual[:-1], unusual[1:]
    jolt = np.sqrt(np.abs(after - before))
    return [
        np.append(lengths, lengths[-1]),
        jolt,
        np.sqrt(np.abs(before)),
        np.sqrt(np.abs(after)),
        np.tanh(after - before),
    ]

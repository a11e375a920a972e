"""A recording of either kind: mono samples at `audio.RATE`, or an analysis."""

from pathlib import Path

import numpy as np

from midimatch_spark.errors import naming
from midimatch_spark.media.analysis import Analysis
from midimatch_spark.media.analysis_files import is_analysis, read_analysis
from midimatch_spark.media.audio import RATE, read_audio
from midimatch_spark.sources.archives import SEPARATOR

Recording = np.ndarray | Analysis
_TONE_OCTAVES = {48: 0.5, 60: 1.0, 72: 0.4}  # each C's pitch and weight: an analysis does not say which octave sounds
_FADE_S = 0.015  # from one segment to the next, so that there is no click
_TONE_BLOCK = 1 << 16  # samples at a time


def load_recording(path: str | Path) -> Recording:
    """Read a local file, or an aggregate's track as `FILE!/TRACK_ID`. An `InputError` names the file and cause."""
    file, _, track_id = str(path).rpartition(SEPARATOR)
    with naming(path):
        if not Path(path).exists() and Path(file).is_file() and is_analysis(file):
            return read_analysis(file, track_id)
        return read_analysis(path) if is_analysis(path) else read_audio(path)


def duration_of(recording: Recording) -> float:
    """Give the length of a recording in seconds."""
    return recording.duration_s if isinstance(recording, Analysis) else len(recording) / RATE


def cut(recording: Recording, start_s: float, end_s: float) -> Recording:
    """Cut a stretch out of a recording of either kind."""
    if isinstance(recording, Analysis):
        return excerpt(recording, start_s, end_s)
    return recording[round(start_s * RATE) : round(end_s * RATE)]


def excerpt(analysis: Analysis, start_s: float, end_s: float) -> Analysis:
    """Cut a stretch out of an analysis, with its times counted from `start_s`."""
    first = max(int(np.searchsorted(analysis.starts_s, start_s, side="right")) - 1, 0)
    rows = slice(first, max(int(np.searchsorted(analysis.starts_s, end_s)), first + 1))
    return analysis._replace(
        starts_s=np.maximum(analysis.starts_s[rows] - start_s, 0),
        pitches=analysis.pitches[rows],
        loudness_db=analysis.loudness_db[rows],
        textures=None if analysis.textures is None else analysis.textures[rows],
        beats_s=analysis.beats_s[(analysis.beats_s >= start_s) & (analysis.beats_s < end_s)] - start_s,
        duration_s=min(end_s, analysis.duration_s) - start_s,
    )


def as_tones(analysis: Analysis, rate: int) -> np.ndarray:
    """Make mono samples in which each segment strikes its pitch classes as sine tones, as loud as it says they are."""
    # Cubed, because the analyser gives every class some strength, and all twelve together are only a cluster.
    amplitudes = analysis.pitches**3 * 10 ** ((analysis.loudness_db - analysis.loudness_db.max()) / 30)[:, None]
    ends_s = np.append(analysis.starts_s[1:], analysis.duration_s)
    samples = np.zeros(round(analysis.duration_s * rate), np.float32)
    for start in range(0, len(samples), _TONE_BLOCK):
        times_s = np.arange(start, min(start + _TONE_BLOCK, len(samples))) / rate
        segment = (np.searchsorted(analysis.starts_s, times_s, side="right") - 1).clip(0)
        age_s, left_s = (times_s - analysis.starts_s[segment]).clip(0), ends_s[segment] - times_s
        envelope = (np.minimum(age_s, left_s) / _FADE_S).clip(0, 1) * (0.4 + 0.6 * np.exp(-age_s / 0.15))
        for lowest, weight in _TONE_OCTAVES.items():
            cycles = np.outer(times_s, 440 * 2 ** ((lowest + np.arange(12) - 69) / 12))
            waves = np.sin((2 * np.pi * (cycles - np.floor(cycles))).astype(np.float32))
            samples[start : start + _TONE_BLOCK] += (
                weight * envelope * np.einsum("ij,ij->i", waves, amplitudes[segment])
            )
    return samples

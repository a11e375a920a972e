"""An analysis as frames on the CQT's clock: twelve pitch strengths, the loudness, the onsets, and the texture.

The *texture* is what tells a kick from a snare, or a bass from a voice: each segment's timbre and attack.
"""

import numpy as np

from midimatch_spark.features import cqt
from midimatch_spark.media.analysis import CONFIDENCE, PEAK_S, START_DB, Analysis

LOUDNESS, ONSET = 12, 13
# The columns of the texture. All are 0 for an analysis that has none.
HAS_TEXTURE = 14
TIMBRE = slice(15, 27)  # against the timbre of the seconds around
USUAL_TIMBRE = slice(27, 30)  # the brightness, flatness and attack of those seconds
ENVELOPE = 30  # the loudness within a segment, against its peak
RISE = 31  # from here on, at onsets only: the rise in loudness, how sure and how quick it is, and 8 of `TIMBRE`
COLUMNS = 42

_AROUND = 129  # frames whose mean loudness and timbre a segment's are measured against: 6 s
_UNIT_DB = 6.0
# How far each weight of the timbre typically strays within one track.
_TIMBRE_SPREAD = np.array([5, 45, 42, 37, 27, 28, 23, 21, 17, 17, 16, 15], np.float32)
_QUICK_S = 0.04  # the median time from an onset to its peak


def segment_frames(analysis: Analysis) -> np.ndarray:
    """Draw an analysis as frames by `COLUMNS`. Frame `n` is centred on `n * cqt.FRAME_S`."""
    count = int(analysis.duration_s / cqt.FRAME_S) + 1
    starts = analysis.starts_s / cqt.FRAME_S
    segment = np.maximum(np.searchsorted(starts, np.arange(count), side="right") - 1, 0)
    frames = np.zeros((count, COLUMNS), np.float32)
    frames[:, :12] = analysis.pitches[segment]
    loudness_db = analysis.loudness_db[segment]
    frames[:, LOUDNESS] = np.clip((loudness_db - cqt.moving_mean(loudness_db, _AROUND)) / _UNIT_DB, -3, 2)
    frames[:, ONSET] = np.minimum(_at_onsets(starts, np.ones((len(starts), 1)), count)[:, 0], 1)
    if analysis.textures is not None:
        _draw_texture(frames, analysis, analysis.textures, segment)
    return frames


def _draw_texture(frames: np.ndarray, analysis: Analysis, textures: np.ndarray, segment: np.ndarray) -> None:
    """`segment` has the number of the segment that each frame lies in."""
    starts = analysis.starts_s / cqt.FRAME_S
    timbre = (textures[:, :12] / _TIMBRE_SPREAD).astype(np.float32)
    usual = cqt.moving_mean(timbre[segment], _AROUND)
    unusual = (timbre - usual[starts.astype(int).clip(0, len(frames) - 1)]).clip(-4, 4)
    frames[:, HAS_TEXTURE] = 1
    frames[:, TIMBRE] = unusual[segment] / 2
    frames[:, USUAL_TIMBRE] = usual[:, 1:4].clip(-4, 4) / 2

    lengths = np.diff(starts, append=len(frames))
    peaks = starts + (textures[:, PEAK_S] / cqt.FRAME_S).clip(0, np.maximum(lengths, 0))
    corners = np.column_stack([starts, peaks]).ravel()
    corners_db = np.column_stack([textures[:, START_DB], analysis.loudness_db]).ravel()
    below_peak_db = np.interp(np.arange(len(frames)), corners, corners_db) - analysis.loudness_db[segment]
    frames[:, ENVELOPE] = (below_peak_db / _UNIT_DB).clip(-3, 1) / 2

    rise = ((analysis.loudness_db - textures[:, START_DB]) / _UNIT_DB).clip(0, 4)
    quickness = _QUICK_S / (_QUICK_S + textures[:, PEAK_S].clip(0))
    at_onsets = np.column_stack([rise, 2 * textures[:, CONFIDENCE].clip(0, 1), 2 * quickness, unusual[:, :8]])
    frames[:, RISE:] = _at_onsets(starts, at_onsets, len(frames)).clip(-4, 4)


def _at_onsets(starts: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Share each segment's row of `values` between the two frames nearest its onset, which keeps the exact time."""
    before, late = starts.astype(int), starts % 1
    return np.column_stack(
        [
            np.bincount(before, (1 - late) * column, count + 1)[:count]
            + np.bincount(before + 1, late * column, count + 1)[:count]
            for column in values.T
        ]
    )

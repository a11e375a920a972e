"""How well the MIDI file and the recording agree along each stretch of an alignment.

A path goes on through a solo that the transcriber made up, for the tempo and the bars around it hold. The quality
shows such places. It asks how much better each frame of the recording fits its own place in the MIDI file than the
file's other places, which makes it independent of the scale of a hasher's embedding.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from midimatch_spark.alignment.structure import Segment, centred
from midimatch_spark.features.cqt import unit_rows
from midimatch_spark.hashing.grid import HASH_S

MIN_QUALITY = 0.5  # what `export` and `labels` keep by default
_STRETCH_S = 4.0  # about two bars: one bar fits by chance too often
# In standard deviations above the usual fit. On real clips, right stretches lie near 3 and foreign ones near 0.
_EVEN, _SPREAD = 1.5, 0.25
_OF_ITS_OWN = 0.5  # of the pair's median is asked too: on a clear recording the drums alone can reach `_EVEN`


class RatedStretch(NamedTuple):
    """A few seconds of the recording. `quality` is a score from 0 to 1, and not a probability."""

    audio_start_s: float
    audio_end_s: float
    quality: float


def rate_stretches(segments: Sequence[Segment], audio: np.ndarray, midi: np.ndarray) -> list[RatedStretch]:
    """Cut each passage into equal stretches and rate them. The embeddings are frames by values, in one key."""
    audio, midi = (unit_rows(centred(side)) for side in (audio, midi))
    usual = midi.mean(axis=0)
    covariance = (midi - usual).T @ (midi - usual) / len(midi)
    spans, fits = [], []
    for segment in segments:
        count = max(round(np.ptp(segment.audio_s) / _STRETCH_S), 1)
        edges_s = np.linspace(segment.audio_s[0], segment.audio_s[-1], count + 1)
        for start_s, end_s in zip(edges_s[:-1].tolist(), edges_s[1:].tolist(), strict=True):
            times_s = np.arange(start_s, max(end_s, start_s + HASH_S), HASH_S)
            audio_frames = audio[(times_s / HASH_S).astype(int).clip(0, len(audio) - 1)]
            midi_s = np.interp(times_s, segment.audio_s, segment.midi_s)
            midi_frames = midi[(midi_s / HASH_S).astype(int).clip(0, len(midi) - 1)]
            above_usual = np.einsum("ij,ij->", audio_frames, midi_frames - usual) / len(audio_frames)
            variance = np.einsum("ij,ij->", audio_frames @ covariance, audio_frames) / len(audio_frames)
            spans.append((start_s, end_s))
            fits.append(above_usual / np.sqrt(variance + 1e-6))
    even = max(_EVEN, _OF_ITS_OWN * float(np.median(fits)))
    qualities = expit((np.array(fits, np.float64) - even) / _SPREAD).round(3).tolist()
    return [RatedStretch(*span, quality) for span, quality in zip(spans, qualities, strict=True)]


def within_reach(least: float, qualities: Sequence[float]) -> float:
    """Lower the least quality until the best of some stretches is kept, for a pair that a person vouches for."""
    return min(least, max(qualities, default=least))


def without_poor(segments: Sequence[Segment], stretches: Sequence[RatedStretch], least: float) -> list[Segment]:
    """Give what is left of the passages once the stretches of a quality under `least` are cut out."""
    poor, kept = poor_spans(stretches, least), []
    for segment in segments:
        first_s, last_s = segment.audio_s[[0, -1]]
        cuts = [time_s for span in poor if span[0] < last_s and span[1] > first_s for time_s in span]
        edges_s = [first_s, *cuts, last_s]
        for start_s, end_s in zip(edges_s[::2], edges_s[1::2], strict=True):
            if end_s > start_s:
                inside_s = segment.audio_s[(segment.audio_s > start_s) & (segment.audio_s < end_s)]
                audio_s = np.concatenate([[start_s], inside_s, [end_s]])
                kept.append(Segment(np.interp(audio_s, segment.audio_s, segment.midi_s), audio_s))
    return kept


def poor_spans(stretches: Sequence[RatedStretch], least: float) -> list[tuple[float, float]]:
    """List the start and end, in the recording, of each run of stretches of a quality under `least`."""
    spans: list[tuple[float, float]] = []
    for start_s, end_s, quality in stretches:
        if quality < least:
            spans.append((spans.pop()[0] if spans and spans[-1][1] == start_s else start_s, end_s))
    return spans

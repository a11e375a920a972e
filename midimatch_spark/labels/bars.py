"""Beats and bars, from those of the MIDI files, the drums, the changes of chord, and the recording.

A network says how likely each frame is to be a downbeat or a beat. The best chain of bars of a steady length is found
through those. Where a bar is one that a file has too, it takes that file's beats and time signature.
"""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter
from scipy.special import expit

from midimatch_spark.features.cqt import moving_mean
from midimatch_spark.jit import kernel
from midimatch_spark.labels.audio_features import AudioFeatures
from midimatch_spark.labels.frames import FRAME_S, frame_at, means_between, pitch_change, spikes
from midimatch_spark.labels.network import Networks, log_odds
from midimatch_spark.labels.sheet import Beat
from midimatch_spark.labels.votes import BACKING, BASS_LINE, DOWNBEAT, LOWEST, Transcription, Votes

_LENGTHS = np.arange(12, 141)  # of a bar in frames: 0.6 to 7 s
# A sure downbeat gains 1. These were chosen on held-out training tracks.
_BAR_COST, _BEAT_GAIN = 0.48, 0.4
_STIFFNESS, _NEW_LENGTH = 3.0, 0.5  # the cost of a change in the log of the length, and the most that it can cost
_UNUSUAL = 0.3  # for a bar that is far from the song's usual length
_LOST = 0.5  # a mean confidence
_SAME_BEAT_S = 0.11
_AUDIBLE = -0.75  # in the units of `AudioFeatures.loudness`


class Bar(NamedTuple):
    """`beats_s` starts with the downbeat. `in_score` says whether some file has this very bar."""

    beats_s: np.ndarray
    signature: tuple[int, int]
    in_score: bool


def bar_features(audio: AudioFeatures, votes: Votes) -> np.ndarray:
    """Gather what the network for bars sees, as frames by values."""
    harmony = votes.harmony
    chords, bass = harmony[:, BACKING] + harmony[:, BASS_LINE], harmony[:, LOWEST]
    changes = [pitch_change(chroma, frames) for chroma in (chords, bass, audio.chroma) for frames in (8, 24)]
    louder = audio.loudness - moving_mean(audio.loudness, 21)
    recording = [audio.onsets, spikes(audio.beats_s, 1.0, len(louder)), louder, audio.loudness]
    return np.column_stack([votes.grid, votes.strokes, *changes, *recording, votes.standing()]).astype(np.float32)


def beats_of(
    audio: AudioFeatures, votes: Votes, transcriptions: Sequence[Transcription], networks: Networks
) -> tuple[list[Beat], np.ndarray]:
    """Find the beats of the music. Also give the evidence, beats by values, from which their confidence comes."""
    likely = expit(networks["bars"].logits(bar_features(audio, votes)))
    downbeats_s = _snapped(downbeat_frames(likely) * FRAME_S, transcriptions, audio.beats_s)
    beats, evidence = _beats_from(downbeats_s, likely, audio, votes, transcriptions, networks)
    # The network knows only pop. Where it is lost, as in a chorale with fermatas, a score's own bars are better.
    lead = max(transcriptions, key=lambda one: one.clicked * one.weight().sum(), default=None)
    confidences = [beat.confidence for beat in beats]
    if lead and lead.clicked > 0.5 and any(confidences) and np.mean(confidences) < _LOST:
        score_downbeats_s = np.unique(lead.beats_s[lead.meter.beat == 1])
        if len(score_downbeats_s) > 1:
            return _beats_from(score_downbeats_s, likely, audio, votes, transcriptions, networks)
    return beats, evidence


def _beats_from(
    downbeats_s: np.ndarray,
    likely: np.ndarray,
    audio: AudioFeatures,
    votes: Votes,
    transcriptions: Sequence[Transcription],
    networks: Networks,
) -> tuple[list[Beat], np.ndarray]:
    if len(downbeats_s) < 2:
        return [], np.zeros((0, 0))
    bars = _divided(downbeats_s, likely[:, 1], transcriptions)
    audible_s = np.flatnonzero(audio.loudness > _AUDIBLE)[[0, -1]] * FRAME_S
    first_s, last_s = audible_s[0] - 3 * FRAME_S, min(audible_s[1], audio.duration_s - FRAME_S)
    places = [
        (n, beat)
        for n, bar in enumerate(bars)
        for beat, time_s in enumerate(bar.beats_s)
        if first_s <= time_s < last_s and time_s > -FRAME_S
    ]
    if not places:
        return [], np.zeros((0, 0))
    times_s = np.maximum([bars[n].beats_s[beat] for n, beat in places], 0)
    evidence = _evidence(bars, places, times_s, likely, audio, votes)
    confidences = networks["beat_confidence"].probabilities(evidence)
    measures = np.cumsum([beat == 0 for _, beat in places])
    rows = zip(places, times_s.round(4).tolist(), measures.tolist(), confidences.round(3).tolist(), strict=True)
    return [
        Beat(at_s, measure, beat + 1, *bars[n].signature, sure) for (n, beat), at_s, measure, sure in rows
    ], evidence


def downbeat_frames(likely: np.ndarray) -> np.ndarray:
    """Choose the downbeats, given frames by the probabilities of a downbeat and of a beat."""
    # Against the best around, so that bars go on at their pace through a passage that says little.
    downbeat, beat = (column / (0.7 * maximum_filter1d(column, 121) + 0.15) for column in likely.T.astype(np.float64))
    ratios = np.abs(np.log(_LENGTHS[:, None] / _LENGTHS))
    changes = np.minimum(_STIFFNESS * np.maximum(ratios - 0.5 / _LENGTHS, 0), _NEW_LENGTH)
    frames = _best_chain(downbeat, _BEAT_GAIN * beat, _LENGTHS, np.full(len(_LENGTHS), _BAR_COST), changes)
    if len(frames) < 4:
        return frames
    lengths = np.diff(frames)
    unusual = np.minimum(np.abs(np.log(_LENGTHS / np.median(np.repeat(lengths, lengths)))) / 0.25, 1) ** 2
    return _best_chain(downbeat, _BEAT_GAIN * beat, _LENGTHS, _BAR_COST + _UNUSUAL * unusual, changes)


@kernel
def _best_chain(
    downbeat: np.ndarray, beat: np.ndarray, lengths: np.ndarray, costs: np.ndarray, changes: np.ndarray
) -> np.ndarray:
    """A state is a downbeat's frame and the length of the bar that it ends. The first and last bars may be cut off."""
    count, kinds, most = len(downbeat), len(lengths), changes.max()
    totals, before = np.zeros((count, kinds), np.float32), np.full((count, kinds), -1, np.int16)
    leaders = np.zeros(count, np.int64)
    for frame in range(count):
        for kind in range(kinds):
            length = lengths[kind]
            start, total = frame - length, 0.0
            if start >= 0:
                origin = leaders[start]
                total = totals[start, origin] - most
                for other in range(max(kind - length // 5, 0), min(kind + length // 5 + 1, kinds)):
                    if totals[start, other] - changes[kind, other] > total:
                        total, origin = totals[start, other] - changes[kind, other], other
                before[frame, kind] = origin
                in_four = beat[start + (length + 2) // 4] + beat[start + length // 2] + beat[frame - (length + 2) // 4]
                in_three = beat[start + (length + 1) // 3] + beat[frame - (length + 1) // 3]
                total += (max(in_four / 3, in_three / 2) - beat[frame] / 2) * length / 40
            totals[frame, kind] = total + downbeat[frame] - costs[kind]
        leaders[frame] = totals[frame].argmax()
    best, frame, kind = -np.inf, 0, 0
    for last in range(kinds):
        for end in range(max(count - lengths[last], 0), count):
            if totals[end, last] > best:
                best, frame, kind = totals[end, last], end, last
    chain = [frame]
    while before[frame, kind] >= 0:
        frame, kind = frame - lengths[kind], int(before[frame, kind])
        chain.append(frame)
    return np.array(chain[::-1])


def _nearest(times_s: np.ndarray, beats_s: np.ndarray) -> np.ndarray:
    return np.searchsorted((beats_s[1:] + beats_s[:-1]) / 2, times_s)


def _snapped(times_s: np.ndarray, transcriptions: Sequence[Transcription], analysis_beats_s: np.ndarray) -> np.ndarray:
    """Each time moved to the beats close to it, which are finer than a frame.

    The files' beats are averaged by weight. A beat of the analysis counts as much as all of them.
    """
    moves_s, total = np.zeros(len(times_s)), np.full(len(times_s), 1e-9)
    for one in transcriptions:
        if len(one.beats_s):
            move_s, weights = one.beats_s[_nearest(times_s, one.beats_s)] - times_s, one.weight()
            weight = one.clicked * weights[frame_at(times_s, len(weights))] * (np.abs(move_s) < _SAME_BEAT_S)
            moves_s, total = moves_s + weight * move_s, total + weight
    times_s = times_s + moves_s / total
    if len(analysis_beats_s):
        move_s = analysis_beats_s[_nearest(times_s, analysis_beats_s)] - times_s
        times_s += move_s / 2 * (np.abs(move_s) < _SAME_BEAT_S)
    return times_s


def _score_bars(downbeats_s: np.ndarray, transcriptions: Sequence[Transcription]) -> dict[int, Bar]:
    """By their index, the bars that a file has too. The file that counts for most overall divides them."""
    bars = {}
    for one in sorted(transcriptions, key=lambda one: one.weight().sum()):
        starts = np.flatnonzero(one.meter.beat == 1)
        if one.clicked < 0.5 or not len(starts):
            continue
        nearest = _nearest(downbeats_s, one.beats_s[starts])
        agrees = np.abs(one.beats_s[starts[nearest]] - downbeats_s) < _SAME_BEAT_S
        for n in np.flatnonzero(agrees[:-1] & agrees[1:] & (np.diff(nearest) == 1)).tolist():
            first, stop = starts[nearest[n : n + 2]]
            if one.meter.ticks[stop] > one.meter.ticks[first] and (np.diff(one.meter.beat[first:stop]) == 1).all():
                beats_s = np.interp(one.beats_s[first:stop], one.beats_s[[first, stop]], downbeats_s[n : n + 2])
                numerator, denominator = one.meter.signature[first].tolist()
                if numerator in (len(beats_s), 3 * len(beats_s)):
                    bars[n] = Bar(beats_s, (numerator, denominator), True)
    return bars


def _divided(downbeats_s: np.ndarray, beat: np.ndarray, transcriptions: Sequence[Transcription]) -> list[Bar]:
    """A bar between each two downbeats, and one more at either end for the beats beyond them."""
    score_bars, lengths_s = _score_bars(downbeats_s, transcriptions), np.diff(downbeats_s)

    def fit(count: int) -> float:
        times_s = downbeats_s[:-1, None] + lengths_s[:, None] * np.arange(1, count) / count
        return float(beat[frame_at(times_s, len(beat))].mean())

    count = max((4, 3), key=fit)
    numerator, denominator = count, 4
    if len(score_bars) > len(lengths_s) / 4:
        kinds = Counter((len(bar.beats_s), bar.signature) for bar in score_bars.values())
        count, (numerator, denominator) = kinds.most_common(1)[0][0]
    usual_s = np.pad(median_filter(lengths_s, 9, mode="mirror"), 1, mode="edge")
    edges_s = np.concatenate([downbeats_s[:1] - usual_s[0], downbeats_s, downbeats_s[-1:] + usual_s[-1]])
    bars = []
    for n, (start_s, end_s) in enumerate(pairwise(edges_s)):
        beats = max(round(count * (end_s - start_s) / usual_s[n]), 1)
        even = Bar(np.linspace(start_s, end_s, beats + 1)[:-1], (beats * numerator // count, denominator), False)
        bars.append(score_bars.get(n - 1, even))
    return bars


def _evidence(
    bars: list[Bar],
    places: list[tuple[int, int]],
    times_s: np.ndarray,
    likely: np.ndarray,
    audio: AudioFeatures,
    votes: Votes,
) -> np.ndarray:
    """For each beat, which `places` gives as its bar's index and its own within the bar."""
    starts_s = np.array([bar.beats_s[0] for bar in bars])
    lengths_s = np.diff(starts_s, append=2 * starts_s[-1] - starts_s[-2])
    analysis_beats = spikes(audio.beats_s, 1.0, len(likely))
    peaks = maximum_filter1d(np.column_stack([likely, votes.grid[:, DOWNBEAT], analysis_beats]), 3, axis=0)
    likely_start, _, score_start, analysis_start = peaks[frame_at(starts_s, len(peaks))].T
    sure = log_odds(likely_start)
    uneven = np.minimum(np.abs(np.log(lengths_s / np.median(lengths_s))), 0.3)
    jolt = np.sqrt(np.minimum(np.abs(np.diff(np.log(lengths_s), prepend=np.log(lengths_s[0]))), 0.2))
    ahead_s = starts_s - np.arange(len(bars)) * np.median(lengths_s)
    drift = np.minimum(np.abs(ahead_s - moving_mean(ahead_s, 7)), 0.15)
    rivals = means_between(likely[:, 0], starts_s + 0.2, starts_s + lengths_s - 0.2) * lengths_s
    off_analysis = (analysis_start < 0.1) * bool(len(audio.beats_s))
    in_score = [bar.in_score for bar in bars]
    own = np.column_stack([sure, uneven, jolt, drift, rivals, score_start, off_analysis, in_score])
    usual_s = np.log(np.median(lengths_s) / 2)
    whole = np.tile([sure.mean(), jolt.mean(), usual_s, usual_s**2], (len(bars), 1))
    standing = means_between(votes.standing(), starts_s - 1, starts_s + lengths_s)
    of_bar = np.column_stack([own, moving_mean(own, 7), whole, standing])
    bar, beat = np.transpose(places)
    frames = frame_at(times_s, len(peaks))
    from_edge_s = np.minimum(times_s, audio.duration_s - times_s)
    of_beat = [log_odds(peaks[frames, 1]), beat == 0, audio.loudness[frames], np.exp(-from_edge_s / 5)]
    return np.column_stack([of_bar[bar], *of_beat])

"""Track the bars of a band, from those of the MIDI files, the drums, the changes of chord, and the recording.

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
from midimatch_spark.features.network import Networks, log_odds
from midimatch_spark.labels.audio_features import AudioFeatures
from midimatch_spark.labels.bar_chain import downbeat_frames
from midimatch_spark.labels.frames import FRAME_S, frame_at, means_between, nearest, pitch_change, spikes
from midimatch_spark.labels.pauses import stretches_between
from midimatch_spark.labels.votes import BACKING, BASS_LINE, BEAT, DOWNBEAT, DRUM_KINDS, LOWEST, Transcription, Votes

_SAME_BEAT_S = 0.11
_PLAYED_BEAT_S = 0.15
_EVEN_BARS = 5
_LONG = 1.15  # times the usual bar
_DRUMMING_FRAMES = 161  # about four bars


class Bar(NamedTuple):
    """`beats_s` starts with the downbeat. `in_score` says whether some file has this very bar."""

    beats_s: np.ndarray
    signature: tuple[int, int]
    in_score: bool


class FoundBeats(NamedTuple):
    """Beats in order, with their `numbers` in their bars from 1, and the `evidence` for their confidences."""

    times_s: np.ndarray
    numbers: np.ndarray
    signatures: np.ndarray
    confidences: np.ndarray
    evidence: np.ndarray

    def where(self, chosen: np.ndarray) -> "FoundBeats":
        """Keep the beats that a mask chooses."""
        return FoundBeats(*(column[chosen] for column in self))


NO_BEATS = FoundBeats(np.zeros(0), np.zeros(0, int), np.zeros((0, 2), int), np.zeros(0), np.zeros((0, 0)))


def bar_features(audio: AudioFeatures, votes: Votes) -> np.ndarray:
    """Gather what the network for bars sees, as frames by values."""
    harmony = votes.harmony
    chords, bass = harmony[:, BACKING] + harmony[:, BASS_LINE], harmony[:, LOWEST]
    changes = [pitch_change(chroma, frames) for chroma in (chords, bass, audio.chroma) for frames in (8, 24)]
    louder = audio.loudness - moving_mean(audio.loudness, 21)
    recording = [audio.onsets, spikes(audio.beats_s, 1.0, len(louder)), louder, audio.loudness]
    return np.column_stack([votes.grid, votes.strokes, *changes, *recording, votes.standing()]).astype(np.float32)


def tracked_beats(
    audio: AudioFeatures,
    votes: Votes,
    transcriptions: Sequence[Transcription],
    pauses_s: np.ndarray,
    networks: Networks,
) -> FoundBeats:
    """Find the beats of each stretch of music between the pauses."""
    likely = expit(networks["bars"].logits(bar_features(audio, votes)))
    found = []
    for first_s, last_s in stretches_between(pauses_s, audio):
        first, last = frame_at(np.array([first_s, last_s]), len(likely))
        downbeats_s = (first + downbeat_frames(likely[first : last + 1])) * FRAME_S
        if len(downbeats_s) < 2:
            continue
        downbeats_s = _with_odd_bars(downbeats_s, transcriptions)
        # A path through samples is finer than a frame. One through an analysis's segments is coarser.
        downbeats_s = _evened(downbeats_s) if len(audio.beats_s) else _snapped(downbeats_s, transcriptions)
        bars = _divided(downbeats_s, likely[:, 1], transcriptions)
        places = [
            (n, beat)
            for n, bar in enumerate(bars)
            for beat, time_s in enumerate(bar.beats_s)
            if first_s <= time_s < last_s and time_s > -FRAME_S
        ]
        if places:
            times_s = np.maximum([bars[n].beats_s[beat] for n, beat in places], 0)
            if not len(audio.beats_s):
                times_s = _on_played_notes(times_s, transcriptions)
            numbers = np.array([beat + 1 for _, beat in places])
            signatures = np.array([bars[n].signature for n, _ in places])
            evidence = _evidence(bars, places, times_s, likely, audio, votes)
            confidences = networks["beat_confidence"].probabilities(evidence)
            found.append(FoundBeats(times_s, numbers, signatures, confidences, evidence))
    return FoundBeats(*map(np.concatenate, zip(*found, strict=True))) if found else NO_BEATS


def _with_odd_bars(downbeats_s: np.ndarray, transcriptions: Sequence[Transcription]) -> np.ndarray:
    """The chain would rather have one long bar than a usual one and a short one. Split it where the lead file does."""
    lead = max(transcriptions, key=lambda one: one.bars.clicked * one.weight().sum(), default=None)
    if lead is None or lead.bars.clicked < 0.5 or len(starts := np.flatnonzero(lead.bars.meter.beat == 1)) < 3:
        return downbeats_s
    starts_s, counts = lead.beats_s[starts], np.diff(starts)
    closest = nearest(downbeats_s, starts_s)
    agrees = np.abs(starts_s[closest] - downbeats_s) < _SAME_BEAT_S
    is_long = np.diff(downbeats_s) > _LONG * np.median(np.diff(downbeats_s))
    middles = closest[:-1][agrees[:-1] & agrees[1:] & is_long & (np.diff(closest) == 2)] + 1
    is_borne_out = (counts[middles - 1] != counts[middles]) & (lead.bars.strength[starts[middles]] > 0)
    return np.union1d(downbeats_s, starts_s[middles[is_borne_out]])


def _evened(downbeats_s: np.ndarray) -> np.ndarray:
    """Each moved to the mean of those around it, unless that is far, as it is beside a short bar."""
    if len(downbeats_s) < _EVEN_BARS:
        return downbeats_s
    ends = _EVEN_BARS // 2
    moves_s = np.pad(
        np.convolve(downbeats_s, np.ones(_EVEN_BARS) / _EVEN_BARS, "valid") - downbeats_s[ends:-ends], ends
    )
    return downbeats_s + moves_s * (np.abs(moves_s) < _SAME_BEAT_S)


def _snapped(times_s: np.ndarray, transcriptions: Sequence[Transcription]) -> np.ndarray:
    """Each time moved to the files' beats close to it, averaged by weight."""
    moves_s, total = np.zeros(len(times_s)), np.full(len(times_s), 1e-9)
    for one in transcriptions:
        if len(one.beats_s):
            move_s, weights = one.beats_s[nearest(times_s, one.beats_s)] - times_s, one.weight()
            weight = one.bars.clicked * weights[frame_at(times_s, len(weights))] * (np.abs(move_s) < _SAME_BEAT_S)
            moves_s, total = moves_s + weight * move_s, total + weight
    return times_s + moves_s / total


def _on_played_notes(times_s: np.ndarray, transcriptions: Sequence[Transcription]) -> np.ndarray:
    """If all files were played in freely, each beat moved to a note close to it. Free playing is not even in a bar."""
    if not transcriptions or any(one.bars.clicked >= 0.5 for one in transcriptions):
        return times_s
    notes = max(transcriptions, key=lambda one: one.weight().sum()).notes
    if not len(notes):
        return times_s
    starts_s = np.sort(notes["start_s"])
    moves_s = starts_s[nearest(times_s, starts_s)] - times_s
    reach_s = min(_PLAYED_BEAT_S, np.diff(times_s).min(initial=np.inf) / 3)
    return np.maximum(times_s + moves_s * (np.abs(moves_s) < reach_s), 0)


def _score_bars(downbeats_s: np.ndarray, transcriptions: Sequence[Transcription]) -> dict[int, Bar]:
    """By their index, the bars that a file has too. The file that counts for most overall divides them."""
    bars = {}
    for one in sorted(transcriptions, key=lambda one: one.weight().sum()):
        meter = one.bars.meter
        starts = np.flatnonzero(meter.beat == 1)
        if one.bars.clicked < 0.5 or not len(starts):
            continue
        closest = nearest(downbeats_s, one.beats_s[starts])
        agrees = np.abs(one.beats_s[starts[closest]] - downbeats_s) < _SAME_BEAT_S
        for n in np.flatnonzero(agrees[:-1] & agrees[1:] & (np.diff(closest) == 1)).tolist():
            first, stop = starts[closest[n : n + 2]]
            if meter.ticks[stop] > meter.ticks[first] and (np.diff(meter.beat[first:stop]) == 1).all():
                beats_s = np.interp(one.beats_s[first:stop], one.beats_s[[first, stop]], downbeats_s[n : n + 2])
                numerator, denominator = meter.signature[first].tolist()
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
    drums = moving_mean(votes.strokes[:, :DRUM_KINDS].sum(axis=1), _DRUMMING_FRAMES) > 0.01
    has_grid = moving_mean(votes.grid[:, BEAT], _DRUMMING_FRAMES) > 0.01
    is_free = ~has_grid & (len(audio.beats_s) == 0)  # then the network must find a pulse by itself, and is poor at it
    guides = np.column_stack([drums, has_grid, is_free, is_free & ~drums])
    guided = guides[frame_at(starts_s, len(guides))]
    of_bar = np.column_stack([own, moving_mean(own, 7), whole, standing, guided, guided[:, 2:3] * whole[:, :2]])
    bar, beat = np.transpose(places)
    frames = frame_at(times_s, len(peaks))
    from_edge_s = np.minimum(times_s, audio.duration_s - times_s)
    of_beat = [log_odds(peaks[frames, 1]), beat == 0, audio.loudness[frames], np.exp(-from_edge_s / 5)]
    is_bare = is_free[frames] & (maximum_filter1d(votes.strokes.max(axis=1), 3)[frames] == 0)  # of the files' notes
    counts = np.bincount(bar)[bar]
    doubts = [is_bare, moving_mean(is_bare * 1.0, 9), is_free[frames] & (counts != np.median(counts))]
    return np.column_stack([of_bar[bar], *of_beat, *doubts])

"""The beats and bars of a recording: a score's own where they can be believed, and else those that are tracked.

The tracker knows a band that plays steady bars of four. In those it is better than any one file, whose beats may be
twice or half as fast as people count. It is lost in rubato, in a quick waltz, in five or seven, and in changing meters.
"""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import binary_closing, binary_dilation

from midimatch_spark.features.network import Networks
from midimatch_spark.labels.audio_features import AudioFeatures
from midimatch_spark.labels.bars import FoundBeats, tracked_beats
from midimatch_spark.labels.frames import FRAME_S, frame_at
from midimatch_spark.labels.pauses import in_pause, without_beats
from midimatch_spark.labels.score_beats import score_beats
from midimatch_spark.labels.sheet import Beat
from midimatch_spark.labels.votes import Transcription, Votes

_MARKED = 0.55  # of a real grid's beats have a note that starts on them. Eighths at another tempo give half at most.
_DRUMMED = 0.25  # of a band's beats. An orchestra has a drum here and there.
_EVEN = (1, 2, 4, 6, 8, 9, 12, 16)  # numerators
_UNEVEN = 0.15  # of the beats. Many a song has a short bar before its chorus, which the tracker can follow.
_LOST = 0.5  # a mean confidence
_SHORTEST_GAP_S = 5.0  # in which the score is not aligned, for beats to be tracked there


def beats_of(
    audio: AudioFeatures,
    votes: Votes,
    transcriptions: Sequence[Transcription],
    pauses_s: np.ndarray,
    networks: Networks,
) -> list[Beat]:
    """Find the beats of the music. There are none in a pause."""
    tracked = tracked_beats(audio, votes, transcriptions, pauses_s, networks)
    lead = lead_of(transcriptions)
    is_lost = not len(tracked.times_s) or tracked.confidences.mean() < _LOST
    if lead is None or (suits_tracker(lead, transcriptions, audio) and not is_lost):
        return numbered([tracked])
    own = score_beats(audio, lead, networks)
    return numbered([own.where(~in_pause(own.times_s, without_beats(pauses_s, audio))), _in_gaps(tracked, lead)])


def lead_of(transcriptions: Sequence[Transcription]) -> Transcription | None:
    """Choose the file that counts for most, of those whose grid is real."""
    return max(filter(has_real_grid, transcriptions), key=lambda one: one.weight().sum(), default=None)


def suits_tracker(lead: Transcription, transcriptions: Sequence[Transcription], audio: AudioFeatures) -> bool:
    """Say whether the meter is even, and a drummer or an analysis keeps time."""
    has_drummer = any(one.bars.drummed.sum() > _DRUMMED * len(one.beats_s) for one in transcriptions)
    return (has_drummer or len(audio.beats_s) > 0) and not _is_uneven(lead)


def has_real_grid(transcription: Transcription) -> bool:
    """Say whether the file's beats are those of its notes."""
    bars = transcription.bars
    return bars.clicked > 0.5 and int(np.count_nonzero(bars.struck)) > _MARKED * len(bars.struck)


def numbered(found: Sequence[FoundBeats]) -> list[Beat]:
    """Put beats in order, and count their measures."""
    rows = sorted(
        (round(time_s, 4), number, *signature, round(confidence, 3))
        for some in found
        for time_s, number, signature, confidence in zip(*(column.tolist() for column in some[:4]), strict=True)
    )
    measures = np.cumsum([number == 1 for _, number, *_ in rows]).tolist()
    return [Beat(time_s, measure, *rest) for (time_s, *rest), measure in zip(rows, measures, strict=True)]


def _is_uneven(transcription: Transcription) -> bool:
    """Whether the notes bear out many bars that are odd, or unlike the rest."""
    meter, strength = transcription.bars.meter, transcription.bars.strength
    numerators = meter.signature[:, 0]
    uneven = (numerators != np.bincount(numerators).argmax()) | ~np.isin(numerators, _EVEN)
    uneven |= transcription.bars.mended & (numerators == 6) & (meter.signature[:, 1] == 4)
    is_downbeat = meter.beat == 1
    return uneven.mean() > _UNEVEN and strength[uneven & is_downbeat].sum() > 0 and strength[is_downbeat].sum() > 0


def _in_gaps(tracked: FoundBeats, score: Transcription) -> FoundBeats:
    """The beats in long stretches where the score is not aligned, but for those next to its own."""
    gap = np.ones(round(_SHORTEST_GAP_S / FRAME_S), bool)
    aligned = np.pad(score.votes.voters > 0, len(gap), constant_values=True)
    covered = binary_dilation(binary_closing(aligned, gap), iterations=4)[len(gap) : -len(gap)]
    return tracked.where(~covered[frame_at(tracked.times_s, len(covered))])

"""A MIDI file's lyrics on the recording's clock.

Nothing here hears words. A syllable is right if the path has the right verse and the right beat, so its confidence
comes from how well the path fits there, and from whether the path uses that place in the file more than once.
"""

from collections.abc import Sequence

import numpy as np

from midimatch_spark.alignment.aligner import Alignment
from midimatch_spark.features.network import Networks
from midimatch_spark.labels.frames import means_between
from midimatch_spark.labels.places import Places
from midimatch_spark.labels.sheet import SungSyllable
from midimatch_spark.labels.votes import Transcription
from midimatch_spark.media.lyrics import LINE, Syllable

_STARTS = ("syllable", "word", "line", "paragraph")  # by `Syllable.starts`
_EARLY_S = 0.02  # a passage whose first chord is this late still has the syllable before it
_LONGEST_S = 2.0  # of a syllable that is on no note of the melody
_ON_NOTE_S = 0.06


def placed_lyrics(
    syllables: Sequence[Syllable],
    alignment: Alignment,
    transcription: Transcription,
    melody: np.ndarray,
    midi_duration_s: float,
    networks: Networks,
    places: Sequence[Places] = (),
) -> tuple[list[SungSyllable], np.ndarray]:
    """Place the syllables that are played, and give the evidence for each one's confidence.

    `melody` has the tune's notes in the recording's time. A syllable lasts as long as its note, or until the next.
    `places` has, for each passage, the others that it may really be, whose words may differ.
    """
    midi_s = np.array([syllable.time_s for syllable in syllables])
    played = np.array(
        [(midi_s > one.midi_s[0] - _EARLY_S) & (midi_s < one.midi_s[-1] - _EARLY_S) for one in alignment.segments]
    )
    passage, source = np.nonzero(played)
    if not len(source):
        return [], np.zeros((0, 0))
    placed = zip(alignment.segments, played, strict=True)
    starts_s = np.concatenate([segment.to_audio(midi_s[inside]) for segment, inside in placed])
    passages_s = np.array([segment.audio_s[[0, -1]] for segment in alignment.segments])[passage]
    ends_s = np.minimum(_ends_s(starts_s, melody), passages_s[:, 1])

    duration_s = max(alignment.audio_s[-1], midi_duration_s)
    evidence = np.column_stack(
        [
            means_between(transcription.votes.trust, starts_s - 1, starts_s + 1),
            played.sum(axis=0)[source] > 1,
            np.log(np.ptp(passages_s, axis=1).clip(5, 120)),
            np.minimum(np.abs(starts_s - midi_s[source]) / duration_s, 0.3),
        ]
    )
    shared = np.ones(len(source))
    texts = np.unique([syllable.text.lower() for syllable in syllables], return_inverse=True)[1]
    for n, own in enumerate(places):
        shared[passage == n] = own.sharing(midi_s, texts, source[passage == n])
    confidences = (shared * networks["lyric_confidence"].probabilities(evidence)).round(3).tolist()
    after_jump = np.diff(source, prepend=-2) != 1
    found = []
    for n, index in enumerate(source.tolist()):
        starts = max(syllables[index].starts, LINE if after_jump[n] else 0)
        span_s = round(float(starts_s[n]), 4), round(float(max(starts_s[n], ends_s[n])), 4)
        found.append(SungSyllable(*span_s, syllables[index].text, _STARTS[starts], confidences[n]))
    return found, evidence


def _ends_s(starts_s: np.ndarray, melody: np.ndarray) -> np.ndarray:
    next_s = np.append(starts_s[1:], np.inf)
    ends_s = starts_s + _LONGEST_S
    if len(melody):
        note = melody[np.searchsorted(melody["start_s"], starts_s - _ON_NOTE_S).clip(max=len(melody) - 1)]
        ends_s = np.where(np.abs(note["start_s"] - starts_s) <= _ON_NOTE_S, note["end_s"], ends_s)
    return np.minimum(ends_s, next_s)

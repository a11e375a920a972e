"""The key, from the chords and how they are approached, the tune, the key signatures and the recording.

A regression scores each major and minor key at each beat. The key changes only where another leads for long, and a
closely related one must lead for much longer. So a chorus that leans to the relative major keeps the song's key, and a
last verse that goes up a step gets its own.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from midimatch_spark.features.cqt import moving_mean
from midimatch_spark.features.network import Networks, log_odds
from midimatch_spark.labels.audio_features import AudioFeatures
from midimatch_spark.labels.chord_names import PITCH_NAMES
from midimatch_spark.labels.frames import contrasts, from_each_root, means_within
from midimatch_spark.labels.paths import steady_runs
from midimatch_spark.labels.pulse import Pulse
from midimatch_spark.labels.sheet import Span
from midimatch_spark.labels.votes import LOWEST, TUNE, Votes

_MINOR_TONICS = ("C", "C#", "D", "Eb", "E", "F", "F#", "G", "G#", "A", "Bb", "B")  # as key signatures have them
KEY_NAMES = (*(f"{tonic}:major" for tonic in PITCH_NAMES), *(f"{tonic}:minor" for tonic in _MINOR_TONICS))
SHARPS = (np.concatenate([7 * np.arange(12), 7 * np.arange(12) - 3]) + 5) % 12 - 5  # of each key; flats are negative
SHARPS[KEY_NAMES.index("Eb:minor")] = -6
_CHANGE_COST = 100.0  # in log odds times seconds
_OFF_DOWNBEAT_COST = 10.0
_TO_RELATED = 4.0  # times that, for a key whose signature differs by one sharp at most
_APPROACHES = (2, 5, 7, 10)  # semitones from a root up to the root before it
_ENDING_STEPS, _PASSAGE_STEPS = 8, 129
_MAJOR_SCALE, _FITS = (0, 2, 4, 5, 7, 9, 11), 0.96
_ONE_THIRD = 10.0  # times as much as the other. A blues tune over major chords has both.
_CLOSING_S, _CLOSE_COUNTS = 60.0, 2.0  # how long before the end a final bass note counts, and its log odds


def key_features(
    audio: AudioFeatures, votes: Votes, pulse: Pulse, chords: np.ndarray, sections: Sequence[Span]
) -> np.ndarray:
    """Gather what the regression sees, as 12 tonics by steps by values. `chords` is steps by triads by roots."""
    played, signature, audio_chroma = (
        means_within(values, pulse.edges_s)[:, 0] for values in (votes.harmony, votes.signature, audio.chroma)
    )
    signature = signature * _fitting_scales(played.sum(axis=1))
    triads = chords[:, :2]
    is_new = np.diff(chords.reshape(len(chords), -1).argmax(axis=1), prepend=-1) != 0
    # That a chord is there at all tells more of the key than how long it lasts: hence the count and the square root.
    occurring = (4 * triads * is_new[:, None, None], np.sqrt(moving_mean(triads, _PASSAGE_STEPS).clip(0)))
    by_pitch = np.hstack([triads, *occurring, played[:, [TUNE, LOWEST]], contrasts(audio_chroma)[:, None]])

    roots = chords.sum(axis=1)
    before, music = np.roll(roots, 1, axis=0), np.flatnonzero(roots.sum(axis=1) > 0.5)
    opening, closing, section = np.zeros((3, len(roots)))
    opening[music[:_ENDING_STEPS]] = closing[music[-_ENDING_STEPS:]] = 4
    section[np.searchsorted(pulse.edges_s[1:-1], [one.start_s for one in sections], side="right")] = 16
    # The tonic's chord is often at the ends of the music, on a section's first beat, and in the two bars before that.
    places = (opening, closing, section, np.roll(section, -1), np.roll(section, -5))
    at_tonic = [
        *(4 * roots * np.roll(before, -step, axis=1) for step in _APPROACHES),
        *(roots * place[:, None] for place in places),
        roots * before,
        signature,
        np.roll(signature, -3, axis=1),  # the relative minor's
        np.ones_like(roots),
    ]
    return np.concatenate([from_each_root(by_pitch), np.transpose(at_tonic, (2, 1, 0))], axis=2)


def keys_of(
    features: np.ndarray, votes: Votes, pulse: Pulse, networks: Networks, final_bass: int | None = None
) -> tuple[list[Span], np.ndarray]:
    """Name the keys from `key_features`, and give the evidence for each one's confidence, which is the tonic's.

    `final_bass` is the pitch class on which a piece without drums closes. Pop fades out on any chord, so the regression
    learnt little of endings, but such a piece nearly always comes home.
    """
    logits, lengths_s = networks["keys"].logits(features), np.diff(pulse.edges_s)
    if final_bass is not None:
        logits[final_bass, pulse.edges_s[1:] > pulse.edges_s[-1] - _CLOSING_S] += _CLOSE_COUNTS
    scores = logits.transpose(1, 2, 0).reshape(len(lengths_s), len(KEY_NAMES))
    factors = np.where((SHARPS - SHARPS[:, None] + 1) % 12 <= 2, _TO_RELATED, 1)
    runs = steady_runs(scores * lengths_s[:, None], _CHANGE_COST + _OFF_DOWNBEAT_COST * (pulse.stress > 0), factors)
    evidence = []
    for first, stop, key in runs:
        weights = lengths_s[first:stop]
        tonics = softmax(np.average(scores[first:stop], axis=0, weights=weights)).reshape(2, 12).sum(axis=0)
        evidence.append([log_odds(tonics[key % 12]), np.log(min(weights.sum(), 200)), weights.sum() / lengths_s.sum()])
    confidences = networks["key_confidence"].probabilities(np.array(evidence)).round(3).tolist()
    edges_s = pulse.edges_s.round(4).tolist()
    rows = zip(runs, confidences, strict=True)
    keys = [
        Span(edges_s[first], edges_s[stop], KEY_NAMES[_in_its_mode(key, votes, pulse.edges_s[[first, stop]])], sure)
        for (first, stop, key), sure in rows
    ]
    return keys, np.array(evidence)


def _fitting_scales(played: np.ndarray) -> np.ndarray:
    """Steps by 12 major tonics: the scales that hold about as much of the passage as any. A signature may not."""
    scales = np.array([np.roll(np.isin(np.arange(12), _MAJOR_SCALE), tonic) for tonic in range(12)])
    held = moving_mean(played, _PASSAGE_STEPS) @ scales.T
    return held >= _FITS * held.max(axis=1, keepdims=True)


def _in_its_mode(key: int, votes: Votes, span_s: np.ndarray) -> int:
    """Where the files hardly ever play one of the tonic's thirds, the other settles the mode. No chord need show it."""
    tonic = key % 12
    minor, major = np.roll(means_within(votes.harmony, span_s)[0, 0].sum(axis=0), -tonic)[3:5]
    return tonic + 12 * int(minor > major) if max(minor, major) > _ONE_THIRD * min(minor, major) else key

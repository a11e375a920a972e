"""Chords in Harte's syntax, one for each beat or longer.

A network looks at each beat from each of the twelve roots. It scores each triad on that root, and no chord. Those are
averaged over the repeats of a passage, and smoothed over time. A seventh or a bass note may split a triad's run.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, softmax

from midimatch_spark.features.cqt import moving_mean
from midimatch_spark.features.network import Networks, log_odds
from midimatch_spark.labels.audio_features import AudioFeatures
from midimatch_spark.labels.chord_details import detailed
from midimatch_spark.labels.chord_names import INTERVALS, NO_CHORD, TRIADS
from midimatch_spark.labels.frames import contrasts, from_each_root, means_between, means_within
from midimatch_spark.labels.paths import steady_runs
from midimatch_spark.labels.pulse import Pulse
from midimatch_spark.labels.sheet import Span
from midimatch_spark.labels.spelt_chords import with_spelt_chords
from midimatch_spark.labels.votes import BACKING, BASS_LINE, LOWEST, TUNE, Votes

# Plain templates know no song, and so steady a network that learnt from a hundred.
_TEMPLATES_COUNT = 3.0  # in log probability for each unit of correlation
_RARE_TRIAD = 0.2  # of correlation, against all but major and minor
_CHANGE_COSTS = (0.8, 1.6, 3.0)  # in log probability: on a downbeat, in the middle of a bar, and on another beat
_IN_PAUSE = 20.0  # in log odds, for no chord


class _Likeness(NamedTuple):
    """How repeats are found: by `reach` steps on either side, whose likeness counts up to `enough`, this `sharply`."""

    reach: int
    enough: float
    sharply: float


_IN_PITCHES, _IN_CHORDS = _Likeness(4, 0.85, 15.0), _Likeness(8, 0.95, 40.0)


class Harmony(NamedTuple):
    """The `chords`, and the `probabilities` as steps by triads by roots.

    `plain` has the chords but for those that were spelt out, and `evidence` is for the confidences of these.
    """

    chords: list[Span]
    plain: list[Span]
    evidence: np.ndarray
    probabilities: np.ndarray


def chord_features(audio: AudioFeatures, votes: Votes, pulse: Pulse) -> tuple[np.ndarray, np.ndarray]:
    """Gather what the network for chords sees: steps by channels by 12 pitch classes, and steps by other values."""
    midi_halves = means_within(votes.harmony, pulse.edges_s, 2)
    audio_halves = means_within(audio.chroma, pulse.edges_s, 2)
    midi_chroma = midi_halves.mean(axis=1)
    audio_chroma = contrasts(audio_halves.mean(axis=1))
    channels = [
        *(midi_halves[:, half, channel] for channel in (BACKING, BASS_LINE) for half in (0, 1)),
        midi_chroma[:, LOWEST],
        midi_chroma[:, TUNE],
        *(contrasts(audio_halves[:, half]) for half in (0, 1)),
        _in_repeats(audio_chroma, np.hstack([audio_chroma, contrasts(midi_chroma.sum(axis=1))]), _IN_PITCHES),
        contrasts(moving_mean(midi_chroma.sum(axis=1), 65)),  # these two tell the key
        contrasts(moving_mean(audio_chroma, 65)),
    ]
    others = np.column_stack([votes.standing(), audio.loudness, audio.chroma.mean(axis=1)])
    beat_s = np.log(np.diff(pulse.edges_s).clip(0.2, 1.5))
    scalars = np.column_stack([means_within(others, pulse.edges_s)[:, 0], np.eye(3)[pulse.stress, :2], beat_s])
    return np.stack(channels, axis=1), scalars.astype(np.float32)


def chord_inputs(by_pitch: np.ndarray, scalars: np.ndarray) -> np.ndarray:
    """Join `chord_features` into 12 roots by steps by values."""
    return np.concatenate([from_each_root(by_pitch), np.broadcast_to(scalars, (12, *scalars.shape))], axis=2)


def triads_of(inputs: np.ndarray, votes: Votes, pulse: Pulse, networks: Networks) -> tuple[np.ndarray, np.ndarray]:
    """From `chord_inputs`, give each step's label, and the log probabilities of all labels."""
    logits = networks["chords"].logits(inputs)
    by_triad = logits[..., :TRIADS].transpose(1, 2, 0).reshape(logits.shape[1], -1)
    by_triad = by_triad + _TEMPLATES_COUNT * _template_fits(means_within(votes.harmony, pulse.edges_s)[:, 0])
    no_chord = logits[..., TRIADS].mean(axis=0)
    scores = log_softmax(np.column_stack([by_triad, no_chord]), axis=1).astype(np.float32)
    scores = _in_repeats(scores, np.exp(scores / 2), _IN_CHORDS)
    scores[pulse.paused, NO_CHORD] += _IN_PAUSE
    scores = log_softmax(scores, axis=1)
    runs = np.array(steady_runs(scores, np.take(_CHANGE_COSTS, pulse.stress)))
    return np.repeat(runs[:, 2], runs[:, 1] - runs[:, 0]), scores


def harmony_of(audio: AudioFeatures, votes: Votes, pulse: Pulse, networks: Networks) -> Harmony:
    """Name the chords of the whole recording. A confidence is that of the root and the triad."""
    inputs = chord_inputs(*chord_features(audio, votes, pulse))
    labels, scores = triads_of(inputs, votes, pulse, networks)
    named = detailed(inputs, labels, networks)
    runs, names = [(first, stop, int(labels[first])) for first, stop, _ in named], [name for *_, name in named]
    starts_s, ends_s = pulse.edges_s[np.array(runs)[:, :2].T]
    evidence = _evidence(np.exp(scores), runs, means_between(votes.standing(), starts_s, ends_s), ends_s - starts_s)
    confidences = networks["chord_confidence"].probabilities(evidence).round(3)
    rows = zip(starts_s.round(4).tolist(), ends_s.round(4).tolist(), names, confidences.tolist(), strict=True)
    plain = [Span(*row) for row in rows]
    probabilities = np.exp(scores[:, :NO_CHORD]).reshape(-1, TRIADS, 12)
    return Harmony(with_spelt_chords(plain, audio, votes, pulse, networks), plain, evidence, probabilities)


def _template_fits(midi_chroma: np.ndarray) -> np.ndarray:
    """Steps by triads on roots: how much worse than the best each correlates with the backing and the bass."""
    templates = np.array([np.isin((np.arange(12) - root) % 12, triad) for triad in INTERVALS for root in range(12)])
    fits = contrasts(midi_chroma[:, BACKING] + midi_chroma[:, BASS_LINE] / 2) @ contrasts(1.0 * templates).T
    fits[:, 24:] -= _RARE_TRIAD
    return fits - fits.max(axis=1, keepdims=True)


def _in_repeats(values: np.ndarray, described: np.ndarray, likeness: _Likeness, block: int = 2048) -> np.ndarray:
    """The `values` of each step, averaged over the steps whose surroundings are `described` most like its own."""
    padded = np.pad(described, ((likeness.reach, likeness.reach), (0, 0)))
    around = np.hstack([padded[n : n + len(values)] for n in range(2 * likeness.reach + 1)])
    around /= np.linalg.norm(around, axis=1, keepdims=True) + 1e-6
    averages = []
    for start in range(0, len(values), block):
        part = slice(start, start + block)
        alike = np.minimum(around[part] @ around[part].T, likeness.enough)
        averages.append(softmax(likeness.sharply * alike, axis=1) @ values[part])
    return np.concatenate(averages)


def _evidence(
    probabilities: np.ndarray, runs: list[tuple[int, int, int]], standing: np.ndarray, lengths_s: np.ndarray
) -> np.ndarray:
    own = [probabilities[first:stop, label] for first, stop, label in runs]
    mean, least = (log_odds(np.array([measure(one) for one in own])) for measure in (np.mean, np.min))
    labels, whole = np.array(runs)[:, 2], np.average(mean, weights=lengths_s)
    share = np.bincount(labels, lengths_s)[labels] / lengths_s.sum()
    columns = [mean, least, moving_mean(mean, 9), np.full(len(runs), whole), np.log(lengths_s.clip(0.3, 8))]
    return np.column_stack([*columns, np.sqrt(share), labels == NO_CHORD, labels // 12 == 1, labels >= 24, standing])

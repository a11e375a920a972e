"""Chords in Harte's syntax, one for each beat or longer.

A network looks at each beat from each of the twelve roots. It scores each triad on that root, and no chord. Those are
smoothed over time. A second network gives the seventh and the bass note, which may split a run of one triad.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, softmax

from midimatch_spark.features.cqt import moving_mean
from midimatch_spark.labels.audio_features import AudioFeatures
from midimatch_spark.labels.frames import contrasts, from_each_root, means_between, means_within
from midimatch_spark.labels.network import Networks, log_odds
from midimatch_spark.labels.paths import steady_runs
from midimatch_spark.labels.sheet import Beat, Span
from midimatch_spark.labels.votes import BACKING, BASS_LINE, LOWEST, TUNE, Votes

PITCH_NAMES = ("C", "Db", "D", "Eb", "E", "F", "F#", "G", "Ab", "A", "Bb", "B")
# Each triad's name with no seventh, with a minor one and with a major one.
QUALITIES = (
    ("maj", "7", "maj7"),
    ("min", "min7", "minmaj7"),
    ("sus4", "sus4(b7)", "sus4(7)"),
    ("dim", "hdim7", "dim(7)"),
    ("aug", "aug(b7)", "aug(7)"),
)
_INTERVALS = ((0, 4, 7), (0, 3, 7), (0, 5, 7), (0, 3, 6), (0, 4, 8))
TRIADS = len(QUALITIES)
NO_CHORD = 12 * TRIADS  # the label after every root's triads
SEVENTHS = 6  # the second network's outputs: the sevenths of a major triad and of any other, and then twelve bass notes
_DEGREES = ("", "/b2", "/2", "/b3", "/3", "/4", "/b5", "/5", "/b6", "/6", "/b7", "/7")
# Plain templates know no song, and so steady a network that learnt from a hundred.
_TEMPLATES_COUNT = 3.0  # in log probability for each unit of correlation
_RARE_TRIAD = 0.2  # of correlation, against all but major and minor
_CHANGE_COSTS = (0.8, 1.6, 3.0)  # in log probability: on a downbeat, in the middle of a bar, and on another beat
_DETAIL_COST = 2.5  # of a change of the seventh or the bass note alone
_USUAL_BEAT_S = 0.5


class Pulse(NamedTuple):
    """Steps that fill the whole recording: its beats, and even steps where it has none.

    `edges_s` has one value more than `stress`, which is 0 on a downbeat, 1 in the middle of a bar and else 2.
    """

    edges_s: np.ndarray
    stress: np.ndarray


class Harmony(NamedTuple):
    """The `chords`, the `evidence` for each one's confidence, and the `probabilities` as steps by triads by roots."""

    chords: list[Span]
    evidence: np.ndarray
    probabilities: np.ndarray


def pulse_of(beats: Sequence[Beat], duration_s: float) -> Pulse:
    """Fill a recording with steps, of which the beats are most."""
    times_s = np.array([beat.time_s for beat in beats])
    stress = [0 if beat.beat == 1 else 1 if beat.beat == 3 and beat.numerator in (4, 12) else 2 for beat in beats]
    first_s, last_s = times_s[[0, -1]] if beats else (duration_s, duration_s)
    before_s = np.linspace(0, first_s, int(np.ceil(first_s / _USUAL_BEAT_S)) + 1)[:-1]
    after_s = np.linspace(last_s, duration_s, max(round((duration_s - last_s) / _USUAL_BEAT_S), 1) + 1)[1:]
    edges_s = np.concatenate([before_s, times_s, after_s])
    return Pulse(edges_s, np.array([*[2] * len(before_s), *stress, *[2] * (len(after_s) - 1)]))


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
        _in_repeats(audio_chroma, contrasts(midi_chroma.sum(axis=1))),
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


def harmony_of(audio: AudioFeatures, votes: Votes, pulse: Pulse, networks: Networks) -> Harmony:
    """Name the chords of the whole recording. A confidence is that of the root and the triad."""
    inputs = chord_inputs(*chord_features(audio, votes, pulse))
    logits, details = networks["chords"].logits(inputs), networks["chord_details"].logits(inputs)
    by_triad = logits[..., :TRIADS].transpose(1, 2, 0).reshape(logits.shape[1], -1)
    by_triad = by_triad + _TEMPLATES_COUNT * _template_fits(means_within(votes.harmony, pulse.edges_s)[:, 0])
    scores = log_softmax(np.column_stack([by_triad, logits[..., TRIADS].mean(axis=0)]), axis=1)
    runs, names = [], []
    for first, stop, label in steady_runs(scores, np.take(_CHANGE_COSTS, pulse.stress)):
        for start, end, name in _detailed(details[label % 12, first:stop], label):
            runs.append((first + start, first + end, label))
            names.append(name)
    starts_s, ends_s = pulse.edges_s[np.array(runs)[:, :2].T]
    evidence = _evidence(np.exp(scores), runs, means_between(votes.standing(), starts_s, ends_s), ends_s - starts_s)
    confidences = networks["chord_confidence"].probabilities(evidence).round(3)
    rows = zip(starts_s.round(4).tolist(), ends_s.round(4).tolist(), names, confidences.tolist(), strict=True)
    return Harmony([Span(*row) for row in rows], evidence, np.exp(scores[:, :NO_CHORD]).reshape(-1, TRIADS, 12))


def _template_fits(midi_chroma: np.ndarray) -> np.ndarray:
    """Steps by triads on roots: how much worse than the best each correlates with the backing and the bass."""
    templates = np.array([np.isin((np.arange(12) - root) % 12, triad) for triad in _INTERVALS for root in range(12)])
    fits = contrasts(midi_chroma[:, BACKING] + midi_chroma[:, BASS_LINE] / 2) @ contrasts(1.0 * templates).T
    fits[:, 24:] -= _RARE_TRIAD
    return fits - fits.max(axis=1, keepdims=True)


def _detailed(logits: np.ndarray, label: int) -> list[tuple[int, int, str]]:
    """The runs of one full name within a run of one triad. `logits` are its root's, steps by outputs."""
    if label == NO_CHORD:
        return [(0, len(logits), "N")]
    triad, root = divmod(label, 12)
    sevenths = log_softmax(logits[:, :SEVENTHS].reshape(-1, 2, 3)[:, min(triad, 1)], axis=1)
    scores = (sevenths[:, :, None] + log_softmax(logits[:, SEVENTHS:], axis=1)[:, None]).reshape(len(logits), -1)
    return [
        (first, stop, f"{PITCH_NAMES[root]}:{QUALITIES[triad][detail // 12]}{_DEGREES[detail % 12]}")
        for first, stop, detail in steady_runs(scores, np.full(len(scores), _DETAIL_COST))
    ]


def _in_repeats(audio_chroma: np.ndarray, midi_chroma: np.ndarray, block: int = 2048) -> np.ndarray:
    """The recording's chroma at each step, averaged over the steps whose surroundings are most like its own."""
    both = np.pad(np.hstack([audio_chroma, midi_chroma]), ((4, 4), (0, 0)))
    around = np.hstack([both[n : n + len(audio_chroma)] for n in range(9)])
    around /= np.linalg.norm(around, axis=1, keepdims=True) + 1e-6
    blocks = (slice(start, start + block) for start in range(0, len(audio_chroma), block))
    likeness = ((np.minimum(around[part] @ around[part].T, 0.85), audio_chroma[part]) for part in blocks)
    return np.concatenate([softmax(15 * alike, axis=1) @ chroma for alike, chroma in likeness])


def _evidence(
    probabilities: np.ndarray, runs: list[tuple[int, int, int]], standing: np.ndarray, lengths_s: np.ndarray
) -> np.ndarray:
    own = [probabilities[first:stop, label] for first, stop, label in runs]
    mean, least = (log_odds(np.array([measure(one) for one in own])) for measure in (np.mean, np.min))
    labels, whole = np.array(runs)[:, 2], np.average(mean, weights=lengths_s)
    share = np.bincount(labels, lengths_s)[labels] / lengths_s.sum()
    columns = [mean, least, moving_mean(mean, 9), np.full(len(runs), whole), np.log(lengths_s.clip(0.3, 8))]
    return np.column_stack([*columns, np.sqrt(share), labels == NO_CHORD, labels // 12 == 1, labels >= 24, standing])

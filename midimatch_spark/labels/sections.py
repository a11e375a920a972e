"""Sections, such as verses and choruses. They are named A, B, C and so on, and repeats share a name.

Each bar is compared with every other, in several respects. A network reads from that where something new or a repeat
begins, and the boundaries are chosen so that sections have likely lengths.
"""

from collections.abc import Sequence
from string import ascii_uppercase

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import squareform
from scipy.special import expit

from midimatch_spark.features.cqt import moving_mean, unit_rows
from midimatch_spark.features.network import Networks, log_odds
from midimatch_spark.labels.audio_features import AudioFeatures
from midimatch_spark.labels.frames import FRAME_S, contrasts, means_between, means_within
from midimatch_spark.labels.sheet import Beat, Span
from midimatch_spark.labels.votes import BACKING, BASS_LINE, CRASH, DRUM_KINDS, TUNE, TUNE_ONSET, Votes

_FEWEST_BARS = 4
_MOST_BARS = 600  # are compared at once, which bounds the memory
_BOUNDARY_COST = 0.3  # in probability
_LENGTH_GAINS = {1: -1.5, 2: -0.4, 3: -0.2, 4: 0.0, 8: 0.08, 12: 0.04, 16: 0.08}  # by a section's number of bars
_LONGEST_BARS = 48
_ALIKE = 0.45  # the mean correlation of their bars from which two sections share a name


def bar_edges_s(beats: Sequence[Beat]) -> np.ndarray:
    """Give the start of each bar, and the last beat as the end of the last."""
    return np.unique([beat.time_s for beat in beats if beat.beat == 1] + [beat.time_s for beat in beats[-1:]])


def section_features(audio: AudioFeatures, votes: Votes, edges_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gather what the network for sections sees, as bars by values, and how alike each two bars are."""
    chords = votes.harmony[:, BACKING] + votes.harmony[:, BASS_LINE]
    standing = means_within(votes.standing(), edges_s)[:, 0]
    present = standing[:, :1]
    respects = [
        _likeness(contrasts(means_within(audio.chroma, edges_s, 4))),
        _likeness(means_within(audio.timbre, edges_s, 2)),
        _likeness(contrasts(means_within(chords, edges_s, 2)), present),
        _likeness(means_within(votes.harmony[:, TUNE], edges_s, 4), present),
        _likeness(means_within(votes.instruments, edges_s), present),
        _likeness(np.sqrt(means_within(votes.strokes[:, :TUNE_ONSET], edges_s - FRAME_S, 8)), present),
    ]
    alike = np.average(respects, axis=0, weights=[1.5, 1, 1, 1, 1, 0.7]) / np.sqrt(0.4 + 0.6 * present * present.T)
    columns = [column for likeness in (*respects, alike) for column in (*_novelty(likeness), *_repetition(likeness))]

    levels = np.column_stack(
        [audio.loudness, votes.instruments[:, :16].sum(axis=1), votes.instruments[:, 16:].sum(axis=1)]
    )
    levels = np.column_stack([means_within(levels, edges_s)[:, 0], means_within(audio.timbre[:, :2], edges_s)[:, 0]])
    levels = (levels - levels.mean(axis=0)) / (levels.std(axis=0) + 0.05)
    starts_s, lengths_s = edges_s[:-1], np.diff(edges_s)
    strokes = means_within(votes.strokes[:, :DRUM_KINDS], edges_s - FRAME_S, 2)[:, 1]  # a fill is in the second half
    columns += [
        levels,
        np.abs(np.diff(levels, axis=0, prepend=levels[:1])),
        means_within(votes.tune, edges_s, 2).reshape(len(starts_s), -1),
        means_between(votes.strokes[:, CRASH], starts_s - 0.3, starts_s + 0.15),
        strokes - strokes.mean(axis=0),
        standing,
        np.full(len(starts_s), np.log(np.median(lengths_s))),
        np.minimum(np.abs(np.log(lengths_s / np.median(lengths_s))), 0.5),
        np.exp(-(starts_s - edges_s[0]) / 15),
        np.exp(-(edges_s[-1] - starts_s) / 15),
    ]
    return np.column_stack(columns).astype(np.float32), alike


def sections_of(
    audio: AudioFeatures, votes: Votes, beats: Sequence[Beat], networks: Networks
) -> tuple[list[Span], np.ndarray]:
    """Divide the music into sections, and give the evidence for each one's confidence, which is that of its start."""
    edges_s, starts_s, groups, evidence = bar_edges_s(beats), [], list[int](), []
    if len(edges_s) <= _FEWEST_BARS:
        return [], np.zeros((0, 0))
    for bars in np.array_split(np.arange(len(edges_s) - 1), -(-(len(edges_s) - 1) // _MOST_BARS)):
        features, alike = section_features(audio, votes, edges_s[bars[0] : bars[-1] + 2])
        likely = expit(networks["sections"].logits(features)[:, 0])
        shared = shared_by_repeats(likely, alike)
        firsts = boundary_bars((likely + shared) / 2)
        starts_s += edges_s[bars[firsts]].tolist()
        groups += (max(groups, default=0) + _groups(alike, firsts)).tolist()
        lengths = np.diff(firsts, append=len(bars))
        around = [log_odds(values[firsts].clip(0, 1)) for values in (likely, shared, 3 * moving_mean(likely, 3))]
        evidence.append(np.column_stack([*around, lengths % 4 == 0, np.roll(lengths, 1) % 4 == 0]))
    confidences = networks["section_confidence"].probabilities(np.concatenate(evidence)).round(3).tolist()
    starts_s[0], confidences[0] = beats[0].time_s, 1.0  # the first starts where the music does
    end_s = round(min(2 * beats[-1].time_s - beats[-2].time_s, audio.duration_s), 4)
    names = {group: _name(n) for n, group in enumerate(dict.fromkeys(groups))}
    rows = zip(starts_s, [*starts_s[1:], end_s], map(names.__getitem__, groups), confidences, strict=True)
    return [Span(*row) for row in rows], np.concatenate(evidence)


def shared_by_repeats(likely: np.ndarray, alike: np.ndarray) -> np.ndarray:
    """Average each bar's probability of a boundary over the bars at which the same music starts."""
    ahead = _along_diagonals(alike, range(-1, 4))
    np.fill_diagonal(ahead, 0)
    np.fill_diagonal(ahead, np.maximum(ahead.max(axis=1), 0.5))
    weights = np.exp(12 * ahead)
    return weights @ likely / weights.sum(axis=1)


def boundary_bars(likely: np.ndarray) -> np.ndarray:
    """Choose the first bar of each section, from each bar's probability of being one."""
    count = len(likely)
    # A boundary that is one bar out is nearly right, so a bar is helped by its neighbours.
    gains = np.append(np.convolve(likely, [0.3, 1, 0.3], "same") - _BOUNDARY_COST, 0)
    by_length = np.array([_LENGTH_GAINS.get(length, -0.04) for length in range(_LONGEST_BARS + 1)])
    totals, before = np.zeros(count + 1), np.zeros(count + 1, int)
    for stop in range(1, count + 1):
        firsts = np.arange(max(stop - _LONGEST_BARS, 0), stop)
        options = totals[firsts] + by_length[stop - firsts]
        totals[stop], before[stop] = options.max() + gains[stop], firsts[options.argmax()]
    chain = [before[count]]
    while chain[-1]:
        chain.append(before[chain[-1]])
    return np.array(chain[::-1])


def _likeness(described: np.ndarray, present: np.ndarray | None = None) -> np.ndarray:
    """Bars by bars: the correlation of what sets them apart from the usual bar. It is 0 for a bar that is absent."""
    rows = described.reshape(len(described), -1)
    weights = np.ones((len(rows), 1), np.float32) if present is None else present
    rows = unit_rows(rows - (weights * rows).sum(axis=0) / (weights.sum() + 1e-6)) * weights
    return rows @ rows.T


def _novelty(likeness: np.ndarray) -> list[np.ndarray]:
    """How much the bars after each bar line differ from those before it, over 1, 2, 4 and 8 bars (Foote's measure)."""
    count, columns = len(likeness), []
    offsets = np.arange(count) - np.arange(count)[:, None]
    for bars in (1, 2, 4, 8):
        after, before = (offsets >= 0) & (offsets < bars), (offsets < 0) & (offsets >= -bars)
        difference = (after.astype(np.float32) - before) / bars
        columns.append(np.sqrt(np.maximum(np.einsum("ij,ij->i", difference @ likeness, difference), 0)))
    return columns


def _repetition(likeness: np.ndarray) -> list[np.ndarray]:
    """At each bar line: how clearly a repeat of other bars starts, how clearly one ends, and how much all change."""
    after, before = _along_diagonals(likeness, range(4)), _along_diagonals(likeness, range(-4, 0))
    far = np.abs(np.arange(len(after)) - np.arange(len(after))[:, None]) >= 4
    change = (np.maximum(after, 0) ** 2 - np.maximum(before, 0) ** 2) * far
    return [change.max(axis=1), -change.min(axis=1), np.sqrt(np.square(change).mean(axis=1))]


def _along_diagonals(likeness: np.ndarray, steps: range) -> np.ndarray:
    """For each two bars, the mean likeness of the bars that lie `steps` later than both."""
    count, padded = len(likeness), np.pad(likeness, 4)
    return np.mean([padded[4 + step :, 4 + step :][:count, :count] for step in steps], axis=0)


def _groups(alike: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """A number from 1 for each section. Two are compared bar by bar, at the small offset that suits them best."""
    if len(firsts) < 2:
        return np.ones(1, int)
    spans = [slice(*edges) for edges in zip(firsts, [*firsts[1:], len(alike)], strict=True)]

    def likeness(block: np.ndarray) -> float:
        shorter, longer = sorted(block.shape)
        return max(np.trace(block, offset) for offset in range(-2, 3)) / shorter * (shorter / longer) ** 0.15

    distances = 2 - np.array([[likeness(alike[one, other]) for other in spans] for one in spans])
    return fcluster(linkage(squareform(distances, checks=False).clip(0), "average"), 2 - _ALIKE, "distance")


def _name(number: int) -> str:
    """A to Z, then A2 to Z2."""
    again, letter = divmod(number, 26)
    return ascii_uppercase[letter] + (str(again + 1) if again else "")

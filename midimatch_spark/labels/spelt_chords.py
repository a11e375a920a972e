"""Name the diminished, augmented and suspended chords that the parts spell out for a whole bar.

Chart hits have too few of them for a network to learn. So a bar gets such a name if the files play all of the chord's
pitches and hardly any other, and the recording does not rather have a major or minor triad. The bass tells the root,
for the same pitches are G:sus2 and D:sus4.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from midimatch_spark.features.network import Networks
from midimatch_spark.labels.audio_features import AudioFeatures
from midimatch_spark.labels.chord_names import DEGREES, INTERVALS, PITCH_NAMES
from midimatch_spark.labels.frames import contrasts, means_between
from midimatch_spark.labels.pulse import Pulse
from midimatch_spark.labels.sheet import Span
from midimatch_spark.labels.votes import BACKING, BASS_LINE, LOWEST, TUNE, Votes

RARE_QUALITIES = {
    "dim": (0, 3, 6),
    "dim7": (0, 3, 6, 9),
    "hdim7": (0, 3, 6, 10),
    "aug": (0, 4, 8),
    "aug(b7)": (0, 4, 8, 10),
    "sus2": (0, 2, 7),
    "sus4": (0, 5, 7),
    "sus4(b7)": (0, 5, 7, 10),
}
# Each quality with its bass note. Only a diminished triad is no other chord when it is inverted.
_KINDS = [*((quality, 0) for quality in RARE_QUALITIES), ("dim", 3), ("dim", 6)]
_TEMPLATES = np.array([np.isin((np.arange(12) + bass) % 12, RARE_QUALITIES[quality]) for quality, bass in _KINDS])
_IS_SUSPENDED = np.array([quality.startswith("sus") for quality, _ in _KINDS])
_PLAIN = np.array([np.isin(np.arange(12), triad) for triad in INTERVALS[:2]])
_EDGE_S = 0.1  # at either end of a bar, where its neighbours are heard
_FAINTEST = 0.12  # of the loudest pitch, for a chord's own
_ROUGHLY = 0.6  # an impurity: the loudest foreign pitch, over the chord's faintest


class _Exactness(NamedTuple):
    """The most `impurity`, the least `faintest` pitch, and how much `better` than a plain triad it must sound."""

    impurity: float
    faintest: float
    better: float


# The root's overtones have the perfect fifth, so an altered one sounds a little worse than it is. A suspended chord
# must be clearer, for a transcriber often leaves out the third that a guitar has.
_OF_ALTERED, _OF_SUSPENDED = _Exactness(0.25, _FAINTEST, -0.25), _Exactness(0.12, 0.3, 0.0)


class Spelling(NamedTuple):
    """A bar whose pitches are roughly a rare chord's. Only those that are `exact` get its name."""

    start_s: float
    end_s: float
    name: str
    exact: bool
    evidence: np.ndarray


def with_spelt_chords(
    chords: list[Span], audio: AudioFeatures, votes: Votes, pulse: Pulse, networks: Networks
) -> list[Span]:
    """Put the chords that are spelt exactly in the place of what `chords` have there."""
    for one in spellings_of(audio, votes, pulse):
        if one.exact:
            confidence = round(float(networks["spelt_chord_confidence"].probabilities(one.evidence[None])[0]), 3)
            chords = _overlaid(chords, Span(one.start_s, one.end_s, one.name, confidence))
    return chords


def spellings_of(audio: AudioFeatures, votes: Votes, pulse: Pulse) -> Iterator[Spelling]:
    """Find the bars that roughly spell a rare chord."""
    firsts, stops = _bars(pulse)
    if not len(firsts):
        return
    starts_s, ends_s = pulse.edges_s[firsts] + _EDGE_S, pulse.edges_s[stops] - _EDGE_S
    middles_s = (starts_s + ends_s) / 2
    basses = means_between(votes.harmony[:, LOWEST], starts_s, pulse.edges_s[firsts + 1]).argmax(axis=1)

    def above_bass(chroma: np.ndarray, from_s: np.ndarray, to_s: np.ndarray) -> np.ndarray:
        return np.take_along_axis(means_between(chroma, from_s, to_s), (basses[:, None] + np.arange(12)) % 12, axis=1)

    played = votes.harmony[:, [BACKING, BASS_LINE, TUNE]].sum(axis=1)
    early, late = above_bass(played, starts_s, middles_s), above_bass(played, middles_s, ends_s)
    whole = (early + late) / 2
    # Two bare fifths in turn have a suspended chord's pitches, so that must have its own in both halves.
    own = np.where(_IS_SUSPENDED[:, None], np.minimum(early, late)[:, None], whole[:, None])
    faintest = np.where(_TEMPLATES, own, np.inf).min(axis=2) / (whole.max(axis=1, keepdims=True) + 1e-6)
    foreign = (whole[:, None] * ~_TEMPLATES).max(axis=2) / (whole.max(axis=1, keepdims=True) + 1e-6)
    impurity = np.where(faintest > _FAINTEST, foreign / (faintest + 1e-6), np.inf)
    heard = contrasts(above_bass(audio.chroma, starts_s, ends_s))
    heard_better = heard @ contrasts(1.0 * _TEMPLATES).T - (heard @ contrasts(1.0 * _PLAIN).T).max(
        axis=1, keepdims=True
    )

    for bar in np.flatnonzero(impurity.min(axis=1) < _ROUGHLY):
        kind = impurity[bar].argmin()
        quality, bass = _KINDS[kind]
        name = f"{PITCH_NAMES[(basses[bar] - bass) % 12]}:{quality}{DEGREES[bass]}"
        impure, faint, better = (values[bar, kind] for values in (impurity, faintest, heard_better))
        needed = _OF_SUSPENDED if _IS_SUSPENDED[kind] else _OF_ALTERED
        exact = impure < needed.impurity and faint > needed.faintest and better > needed.better
        evidence = np.array([np.sqrt(impure), faint, better, _IS_SUSPENDED[kind], quality == "sus2"])
        start_s, end_s = pulse.edges_s[[firsts[bar], stops[bar]]].round(4).tolist()
        yield Spelling(start_s, end_s, name, bool(exact), evidence)


def _bars(pulse: Pulse) -> tuple[np.ndarray, np.ndarray]:
    """Each bar's first step, and the step after its last. A pause ends a bar, and the last is of the usual length."""
    firsts = np.flatnonzero((pulse.stress == 0) & ~pulse.paused)
    usual = int(np.median(np.diff(firsts))) if len(firsts) > 1 else len(pulse.stress)
    ends = np.union1d(
        np.flatnonzero((pulse.stress == 0) | pulse.paused), np.minimum(firsts[-1:] + usual, len(pulse.stress))
    )
    return firsts, ends[np.searchsorted(ends, firsts, side="right")]


def _overlaid(chords: list[Span], new: Span) -> list[Span]:
    """With `new` in the place of all that it covers. It joins the chord before it if that has its name."""
    before = [one._replace(end_s=min(one.end_s, new.start_s)) for one in chords if one.start_s < new.start_s]
    after = [one._replace(start_s=max(one.start_s, new.end_s)) for one in chords if one.end_s > new.end_s]
    if before and before[-1].label == new.label:
        new = new._replace(start_s=before.pop().start_s)
    return [*before, new, *after]

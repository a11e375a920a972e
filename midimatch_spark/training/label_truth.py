"""Whether each label of a lead sheet is right by the experts, and how well its confidence foretold that."""

from collections.abc import Callable, Sequence

import mir_eval
import numpy as np
import pandas as pd

from midimatch_spark.labels.chord_names import PITCH_NAMES
from midimatch_spark.labels.frames import near
from midimatch_spark.labels.sheet import Beat, Span, SungSyllable

STEP_S, BEAT_S, SECTION_S, SYLLABLE_S = 0.1, 0.15, 3.0, 0.5
ANNOTATED_BEAT_S = 0.07  # each of a pianist's beats was marked, and a band's were spread evenly
_APART_S = 1e4  # puts the beats of each number on a time line of their own


def labels_at(rows: pd.DataFrame, times_s: np.ndarray, outside: str) -> np.ndarray:
    """Give the label of the row that each time is in."""
    index = (np.searchsorted(rows.start_s, times_s, side="right") - 1).clip(0)
    return np.where(times_s < rows.end_s.to_numpy()[index], rows.label.to_numpy()[index], outside)


def same_triad(true: list[str], guessed: list[str]) -> np.ndarray:
    """Compare chords as major and minor, but a guess of another triad as a triad, or it could never be right."""
    plain, triads = mir_eval.chord.majmin(true, guessed), mir_eval.chord.triads(true, guessed)
    is_rare = [any(kind in label for kind in ("dim", "aug", "sus")) for label in guessed]
    return np.where(is_rare, triads, plain)


def chords_right(
    chords: Sequence[Span], truth: pd.DataFrame, compare: Callable = mir_eval.chord.majmin, no_chord: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The share of each chord that is right, and its seconds that can be judged. `no_chord` counts the experts' "N"."""
    times_s = np.arange(truth.start_s.min(), truth.end_s.max(), STEP_S)
    index = (np.searchsorted([chord.start_s for chord in chords], times_s, side="right") - 1).clip(0)
    steps = pd.DataFrame({"truth": labels_at(truth, times_s, "N"), "guess": [chords[n].label for n in index]})
    kinds = steps.drop_duplicates()
    right = steps.merge(kinds.assign(right=compare(list(kinds.truth), list(kinds.guess))), how="left").right.to_numpy()
    counts = (right >= 0) & (no_chord | (steps.truth != "N"))
    judged = np.bincount(index, counts, len(chords))
    return np.bincount(index, counts * right, len(chords)) / np.maximum(judged, 1), judged * STEP_S


def expert_beats(bars: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The times of beats that are spread evenly in the experts' bars, and their numbers."""
    signatures = (map(int, label.split("/")) for label in bars.label)
    counts = [top // 3 if bottom == 8 and top > 3 else top for top, bottom in signatures]
    spans = zip(bars.start_s, bars.end_s, counts, strict=True)
    beats_s = [np.linspace(start_s, end_s, count + 1)[:-1] for start_s, end_s, count in spans]
    return np.concatenate(beats_s), np.concatenate([np.arange(count) + 1 for count in counts])


def beats_right(beats: Sequence[Beat], bars: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Whether each beat has the time and the number of one of the experts', and whether it lies in their bars."""
    times_s, numbers = np.array([beat.time_s for beat in beats]), np.array([beat.beat for beat in beats])
    true_s, true_numbers = expert_beats(bars)
    holder = np.searchsorted(bars.start_s, times_s + BEAT_S) - 1
    inside = (holder >= 0) & (times_s < bars.end_s.to_numpy()[holder])
    return near(times_s + _APART_S * numbers, np.sort(true_s + _APART_S * true_numbers), BEAT_S) * 1.0, inside * 1.0


def annotated_beats_right(beats: Sequence[Beat], annotated: pd.DataFrame) -> np.ndarray:
    """Whether each beat is one of a performance's annotated ones, and a downbeat if and only if that is."""
    ours_s = np.array([beat.time_s + _APART_S * (beat.beat == 1) for beat in beats])
    return near(ours_s, np.sort(annotated.time_s + _APART_S * annotated.downbeat), ANNOTATED_BEAT_S) * 1.0


def pitch_class(name: str) -> int:
    return mir_eval.chord.pitch_class_to_semitone(name.split(":")[0]) % 12


def keys_right(keys: Sequence[Span], tonics: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The share of each key's time in which the experts have its tonic, and its length."""
    names = tonics.assign(label=[PITCH_NAMES[pitch_class(label)] for label in tonics.label])
    true = [labels_at(names, np.arange(key.start_s, key.end_s, STEP_S), "") for key in keys]
    right = [
        np.mean(one[one != ""] == PITCH_NAMES[pitch_class(key.label)]) if any(one) else 0
        for key, one in zip(keys, true, strict=True)
    ]
    return np.array(right), np.array([key.end_s - key.start_s for key in keys])


def boundaries_s(sections: pd.DataFrame) -> tuple[np.ndarray, float, float]:
    """The experts' boundaries within the music, and the first and last time at which ours are judged."""
    music = sections[~sections.label.isin(["silence", "end"])]
    return music.start_s.to_numpy()[1:], music.start_s.min() + SECTION_S, music.end_s.max() - SECTION_S


def sections_right(sections: Sequence[Span], truth: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Whether each section starts near one of the experts', and whether it is judged."""
    (true_s, first_s, last_s), starts_s = boundaries_s(truth), np.array([section.start_s for section in sections])
    right = np.isin(np.arange(len(sections)), [n for _, n in mir_eval.util.match_events(true_s, starts_s, SECTION_S)])
    return right * 1.0, (starts_s >= first_s) * (starts_s <= last_s) * (np.arange(len(sections)) > 0) * 1.0


def syllables_agree(lyrics: Sequence[SungSyllable], other: Sequence[SungSyllable]) -> np.ndarray:
    """Whether another file has each syllable's first two letters at about its time. Files divide words unalike."""
    times_s = np.array([syllable.start_s for syllable in other])
    letters = ["".join(filter(str.isalpha, syllable.text.lower())) for syllable in other]
    agree = []
    for one in lyrics:
        first, stop = np.searchsorted(times_s, [one.start_s - SYLLABLE_S, one.start_s + SYLLABLE_S])
        agree.append("".join(filter(str.isalpha, one.text.lower()))[:2] in "".join(letters[first:stop]))
    return np.array(agree)


def calibration(name: str, confidence: np.ndarray, right: np.ndarray, weights: np.ndarray) -> None:
    """Print, for each band of confidence, its mean, how much is right, and its share of all."""
    bands = np.searchsorted([0.5, 0.8, 0.95], confidence, side="right")
    cells = [""] * 4
    for band in range(4):
        inside = weights * (bands == band)
        if total := inside.sum():
            share = total / weights.sum()
            cells[band] = f"{inside @ confidence / total:.2f} → {inside @ right / total:.0%} ({share:.0%})"
    trusted = weights * (confidence >= 0.8)
    overall = f"{weights @ right / weights.sum():.1%} right; trusted {trusted @ right / max(trusted.sum(), 1e-9):.1%}"
    print(f"| {name} | {' | '.join(cells)} | {overall} of {trusted.sum() / weights.sum():.1%}", flush=True)

"""Measure how much of a recording each aligned MIDI file fits, and choose the best.

A pair is a mapping with `midi_id`, `audio_id`, `log_odds`, the recording's `duration_s`, and the lists
`stretch_start_s`, `stretch_end_s` and `stretch_quality` of its whole alignment.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from midimatch_spark.export.spans import length_s, without

Pair = Mapping[str, Any]
_NEARLY = 0.95  # of the best fit. Quality saturates, so it cannot choose among the files that fit all through.
# The share of a file's labelled time that no better file may have. Songs overlap in a mix, and a reprise does not.
_OWN_OF_NEW_SONG, _OWN_OF_REPRISE = 0.5, 0.95
_SEAM_S = 0.1  # a shorter gap between two passages is only where one hands over to the next


def fit_of(pair: Pair) -> float:
    """Give the share of the recording that is aligned, with each second weighed by its quality."""
    fitting_s = sum((end_s - start_s) * quality for start_s, end_s, quality in _stretches(pair))
    return min(fitting_s / pair["duration_s"], 1.0)


def labelled_spans(pair: Pair, min_quality: float) -> list[tuple[float, float]]:
    """List the start and end of each run of the recording that is aligned with at least that quality."""
    spans: list[tuple[float, float]] = []
    for start_s, end_s, quality in _stretches(pair):
        start_s, end_s = max(start_s, 0), min(end_s, pair["duration_s"])
        if quality >= min_quality and end_s > start_s:
            spans.append((spans.pop()[0] if spans and start_s - spans[-1][1] < _SEAM_S else start_s, end_s))
    return spans


def best_files(pairs: Iterable[Pair]) -> dict[str, list[str]]:
    """Map each audio id to the MIDI ids of its best files, one for each song. Pairs need `spans` and `song_id`."""
    by_recording = defaultdict(list)
    for pair in pairs:
        by_recording[pair["audio_id"]].append(pair)
    return {audio_id: [pair["midi_id"] for pair in _best_of(rivals)] for audio_id, rivals in by_recording.items()}


def _best_of(rivals: list[Pair]) -> list[Pair]:
    """Take the surest of those that fit nearly the most, and go on among those that label other time."""
    chosen: list[Pair] = []
    while rivals:
        enough = _NEARLY * max(map(fit_of, rivals))
        fitting = (pair for pair in rivals if fit_of(pair) >= enough)
        chosen.append(max(fitting, key=lambda pair: (pair["log_odds"], fit_of(pair), pair["midi_id"])))
        rivals = [pair for pair in rivals if _labels_other_time(pair, chosen)]
    return chosen


def _labels_other_time(pair: Pair, chosen: list[Pair]) -> bool:
    own_s = length_s(without(pair["spans"], (span for one in chosen for span in one["spans"])))
    is_new_song = all(one["song_id"] != pair["song_id"] for one in chosen)
    return own_s > (_OWN_OF_NEW_SONG if is_new_song else _OWN_OF_REPRISE) * length_s(pair["spans"])


def _stretches(pair: Pair) -> Iterator[tuple[float, float, float]]:
    return zip(pair["stretch_start_s"], pair["stretch_end_s"], pair["stretch_quality"], strict=True)

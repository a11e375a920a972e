"""Ranks, precision and recall against known pairs, and the AUROC of the confidence against people's ratings."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.special import expit
from scipy.stats import rankdata

from midimatch_spark.errors import InputError
from midimatch_spark.media.text import read_table
from midimatch_spark.report.answers import BLANK, GOOD_RATING, rating_of
from midimatch_spark.report.names import Finder

RANKS = (1, 10, 100, 1000, 10_000)
UNSURE = "same-title"  # a kind of pair that counts as neither right nor wrong
_NO_MATCH = (*BLANK, "-", "none")


class Known(NamedTuple):
    """`audio_id` is empty if no recording matches. A file that the store lacks keeps its name for an id."""

    midi_id: str
    audio_id: str
    kind: str


def read_truth(path: str, midis: pa.Table, recordings: pa.Table) -> tuple[list[Known], list[str]]:
    """Read the known pairs, and the names the store lacks. Each table has an id, `paths` and perhaps `track_id`."""
    rows = read_table(path, ("midi", "audio"), ("kind",))
    if not rows or not all(row["midi"] for row in rows):
        raise InputError(f"{path}: " + ("a row names no MIDI file" if rows else "has no rows"))
    finders, unknown = (Finder(midis, path), Finder(recordings, path)), []

    def identify(finder: Finder, name: str) -> str:
        if not (found := finder.find(name)):
            unknown.append(name)
        return found or name

    truth = [
        Known(
            identify(finders[0], row["midi"]),
            "" if row["audio"].casefold() in _NO_MATCH else identify(finders[1], row["audio"]),
            row["kind"].casefold(),
        )
        for row in rows
    ]
    if {pair.midi_id for pair in truth} <= set(unknown):
        raise InputError(f"{path}: none of its MIDI files is in the store. The first is {rows[0]['midi']}")
    return list(dict.fromkeys(truth)), unknown


def score_truth(truth: Sequence[Known], ranked: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """Score the matches against the known pairs, in a row for each kind and one for all.

    Another right recording above does not lower a pair's rank. A pair of the kind `UNSURE` is as if it were not there.
    """
    right = {(pair.midi_id, pair.audio_id) for pair in truth if pair.kind != UNSURE}
    unsure = {(pair.midi_id, pair.audio_id) for pair in truth} - right
    by_midi, ranks, excused = defaultdict(list), {}, Counter[str]()
    for row in sorted(ranked, key=lambda row: row["rank"]):
        ids = row["midi_id"], row["audio_id"]
        if ids not in unsure:
            by_midi[row["midi_id"]].append(row)
            ranks[ids] = row["rank"] - excused[row["midi_id"]]
        excused[row["midi_id"]] += ids in right or ids in unsure

    def summary(kind: str, pairs: Sequence[Known]) -> dict[str, Any]:
        present = [(pair.midi_id, pair.audio_id) for pair in pairs if pair.audio_id and pair.kind != UNSURE]
        rank = np.array([ranks.get(pair, np.inf) for pair in present])
        midis = {pair.midi_id for pair in pairs}
        accepted = {(midi, row["audio_id"]) for midi in midis for row in by_midi[midi] if row.get("accepted")}
        row: dict[str, Any] = {"kind": kind, "queries": len(pairs)}
        row |= {f"rank<={most}": float(np.mean(rank <= most)) if present else None for most in RANKS}
        row["mrr"] = float(np.mean(1 / rank)) if present else None
        if not ranked or "accepted" in ranked[0]:
            row["precision"] = len(accepted & right) / len(accepted) if accepted else None
            row["recall"] = len(accepted & set(present)) / len(present) if present else None
            row["falsely_matched"] = len({midi for midi, _ in accepted - right})
        return row

    kinds = sorted({pair.kind for pair in truth} - {""})
    return [*(summary(kind, [pair for pair in truth if pair.kind == kind]) for kind in kinds), summary("all", truth)]


def score_ratings(path: str, matches: pa.Table) -> dict[str, Any]:
    """Score the confidences against people's ratings, and suggest a threshold.

    That is the one that makes the fewest mistakes on the rated pairs; of equals, the highest.
    """
    ratings = {}
    for row in read_table(path, ("midi_id", "audio_id", "rating")):
        if rating := rating_of(row["rating"], path):
            ratings[row["midi_id"].lower(), row["audio_id"].lower()] = rating
    rated = matches.filter(pc.is_in(matches["midi_id"], pa.array([midi for midi, _ in ratings], pa.string())))
    rows = [row for row in rated.to_pylist() if (row["midi_id"], row["audio_id"]) in ratings]
    scores = np.array([row["log_odds"] for row in rows])
    good = np.array([ratings[row["midi_id"], row["audio_id"]] >= GOOD_RATING for row in rows], bool)
    if good.all() or not good.any():
        raise InputError(f"{path}: needs pairs of this store rated 3 to 5, and others rated 1 or 2")
    levels = np.unique(scores)
    cuts = np.concatenate([[levels[0] - 1], (levels[1:] + levels[:-1]) / 2, [levels[-1] + 1]])[::-1]
    cut = cuts[np.argmin([np.count_nonzero((scores >= cut) != good) for cut in cuts])]
    hits = np.count_nonzero(good & (scores >= cut))
    return {
        "rated": len(rows),
        "good": int(good.sum()),
        "auroc": auroc(scores, good),
        "suggested_threshold": float(expit(cut)),
        "precision": float(hits / max(int(np.count_nonzero(scores >= cut)), 1)),
        "recall": float(hits / good.sum()),
    }


def auroc(scores: np.ndarray, good: np.ndarray) -> float:
    """Compute the chance that a good case scores above a bad one. `good` is a flag for each score."""
    count = np.count_nonzero(good)
    return float((rankdata(scores)[good].sum() - count * (count + 1) / 2) / (count * (len(good) - count)))

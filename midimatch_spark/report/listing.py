"""Which rows of `matches` the page lists, what it calls each, and which of them get a preview."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_DOUBTFUL = 0.05  # the chance of being right from which a pair that is not accepted is worth a look
_NEARLY = 0.8  # of the threshold. This takes its place where a confidence is no chance, as with the published judge.
_SPOT_CHECKS = 10  # one preview in so many is of any accepted pair, since a confidence can be wrong too


def listed(matches: pa.Table, threshold: float) -> pa.Table:
    """Keep each pair that is accepted, doubtful, decided or its MIDI file's best, and give it a `status`.

    The pairs on which a person's ear is worth most come first: those where the store is likeliest to be wrong.
    `threshold` is what a pair with no q-value needed.
    """
    confidence, log_odds = (matches[name].to_numpy() for name in ("confidence", "log_odds"))
    accepted, reviewed = (matches[name].fill_null(False).to_numpy() for name in ("accepted", "reviewed"))
    is_chance = matches["q_value"].is_valid().to_numpy()
    # Good evidence with a low confidence means that another song claims the recording.
    doubtful = (confidence >= np.where(is_chance, _DOUBTFUL, _NEARLY * threshold)) | (log_odds > 0)
    status = np.select(
        [reviewed & accepted, reviewed, accepted, doubtful],
        ["confirmed", "struck out", "accepted", "doubtful"],
        "unlikely",
    )
    doubt = np.where(is_chance, np.where(accepted, 1 - confidence, confidence), 1 - np.abs(confidence - threshold))
    doubt = np.maximum(doubt, _DOUBTFUL * (status == "doubtful"))
    matches = matches.append_column("status", pa.array(status, pa.string()))
    keys = matches.select(["midi_id", "audio_id"])
    for name, values in {"done": reviewed, "sure": -doubt, "refused": ~accepted, "odds": np.abs(log_odds)}.items():
        keys = keys.append_column(name, pa.array(values))
    order = pc.sort_indices(keys, [(name, "ascending") for name in (*keys.column_names[2:], "midi_id", "audio_id")])
    return matches.take(order).filter((pc.field("status") != "unlikely") | (pc.field("rank") == 1))


def to_preview(rows: pa.Table, count: int) -> np.ndarray:
    """Choose up to `count` of the rows that `listed` gave, by their numbers."""
    numbers = np.arange(len(rows))
    spare = numbers[count:][pc.equal(rows["status"], "accepted").to_numpy()[count:]]
    # Ids are checksums, so their order is as good as a random one.
    checks = spare[pc.sort_indices(rows["midi_id"].take(spare)).to_numpy()][: count // _SPOT_CHECKS]
    return np.concatenate([numbers[: count - len(checks)], checks])

"""Which MIDI files claim the same stretch of a recording, and which others should be given the chance to.

One stretch is one song. The file that fits it best is its *leader*. Each other file that claims it is a *follower*, and
is mostly right or wrong by whether it is the leader's song.
"""

from collections.abc import Iterator
from itertools import groupby
from operator import itemgetter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from midimatch_spark.hashing.fitted import fitted
from midimatch_spark.reranking.odds import RULED_OUT

NO_LEADER = -1
_LEADS_FROM = 0.0  # log odds
_SURE = 4.0  # log odds of a leader whose song's other files are tried
_MOST_TRIED = 16  # files, for each leader
_AT_ONCE = 256  # leaders, which bounds the memory of the product
ALIKE = fitted("standing").cosine
_ORDER = [("audio_id", "ascending"), ("log_odds", "descending"), ("midi_id", "ascending")]


def leaders_of(verdicts: pa.Table) -> np.ndarray:
    """Give each follower its leader's row number, and every other row `NO_LEADER`."""
    leaders = np.full(len(verdicts), NO_LEADER)
    claims = verdicts.select(["audio_id", "log_odds", "midi_id", "audio_start_s", "audio_end_s"])
    claims = claims.append_column("row", pa.array(np.arange(len(claims)))).filter(pc.field("log_odds") > RULED_OUT)
    for _, of_one_recording in groupby(claims.sort_by(_ORDER).to_pylist(), itemgetter("audio_id")):
        leading: list[dict] = []
        for claim in of_one_recording:
            if leader := next((one for one in leading if _covers(one, claim)), None):
                leaders[claim["row"]] = leader["row"]
            elif claim["log_odds"] > _LEADS_FROM:
                leading.append(claim)
    return leaders


def _covers(leader: dict, claim: dict) -> bool:
    shared_s = min(leader["audio_end_s"], claim["audio_end_s"]) - max(leader["audio_start_s"], claim["audio_start_s"])
    return 2 * shared_s >= claim["audio_end_s"] - claim["audio_start_s"]


def to_compare(verdicts: pa.Table, leaders: np.ndarray) -> pa.Table:
    """List the MIDI ids of each follower and its leader, as `first` and `second`. The lower id is the first."""
    followers = np.flatnonzero(leaders != NO_LEADER)
    ids = verdicts["midi_id"].take(followers), verdicts["midi_id"].take(leaders[followers])
    return pa.table({"first": pc.min_element_wise(*ids), "second": pc.max_element_wise(*ids)})


def sure_leaders(verdicts: pa.Table) -> pa.Table:
    """Keep the rows of the leaders that are likely to be right in any store."""
    return verdicts.filter((leaders_of(verdicts) == NO_LEADER) & (verdicts["log_odds"].to_numpy() >= _SURE))


def to_try(leaders: pa.Table, midi_ids: pa.ChunkedArray, descriptors: np.ndarray) -> pa.Table:
    """Pair each leader's recording with the MIDI files that are most like the leader. `descriptors` has unit rows."""
    rows = pc.index_in(leaders["midi_id"], midi_ids.combine_chunks()).to_numpy()
    leader, file = np.array(list(_likest(descriptors, rows, midi_ids)), int).reshape(-1, 2).T
    return pa.table({"midi_id": midi_ids.take(file), "audio_id": leaders["audio_id"].take(leader)})


def _likest(descriptors: np.ndarray, rows: np.ndarray, midi_ids: pa.ChunkedArray) -> Iterator[tuple[int, int]]:
    """Ties go by the id, so that the order of a table changes nothing."""
    id_ranks = pc.rank(midi_ids).to_numpy()
    for start in range(0, len(rows), _AT_ONCE):
        for leader, cosines in enumerate(descriptors[rows[start : start + _AT_ONCE]] @ descriptors.T, start):
            near = np.flatnonzero(cosines >= ALIKE)
            for file in near[np.lexsort((id_ranks[near], -cosines[near].round(4)))][: _MOST_TRIED + 1]:
                yield leader, file

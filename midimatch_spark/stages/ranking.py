"""From all of a store's verdicts to the rows of `matches`. It is done on the driver, since each depends on all."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from midimatch_spark.engines.shares import conformed
from midimatch_spark.hashing.grid import HASH_S
from midimatch_spark.hashing.space import CLIP_WINDOWS
from midimatch_spark.reranking import claims, standing
from midimatch_spark.reranking.acceptance import Acceptance, e_value, room_for_songs
from midimatch_spark.reranking.evidence import CLIP
from midimatch_spark.reranking.odds import RULED_OUT
from midimatch_spark.stages.narrow import distinct, group_numbers, looked_up, ranks_within
from midimatch_spark.store import schemas

# All that the chances depend on, of a verdict.
WEIGHED = "midi_id string, audio_id string, log_odds double, p_value double, audio_start_s double, audio_end_s double"
HAS_A_SAY = (pc.field("p_value") <= standing.RIVAL) | (pc.field("log_odds") > RULED_OUT)
_NEAREST_FIRST = [("hash_distance", "ascending"), ("midi_id", "ascending"), ("audio_id", "ascending")]
_PAIR = ["midi_id", "audio_id"]
_DIGITS = 6  # of a confidence and a q-value. The further ones depend on the order of sums.


class Searched(NamedTuple):
    """What the verdicts were chosen from: so many `midis`, and `recordings` with an `audio_id` and a `duration_s`."""

    midis: int
    recordings: pa.Table


def with_a_say(verdicts: pa.Table) -> pa.Table:
    """Keep the verdicts that are right or rivals, with the columns `WEIGHED`. One with no p-value is neither."""
    return verdicts.select(schemas.names(WEIGHED)).filter(HAS_A_SAY).drop_null()


def to_compare(verdicts: pa.Table) -> pa.Table:
    """List the pairs of MIDI files whose kinship `weighed` needs."""
    verdicts = with_a_say(verdicts)
    return distinct(claims.to_compare(verdicts, claims.leaders_of(verdicts)), ["first", "second"])


def weighed(verdicts: pa.Table, kinships: pa.Table, searched: Searched, acceptance: Acceptance) -> pa.Table:
    """Give the `chance` and the `q_value` of each pair that has a say. `kinships` are rows of `schemas.KINSHIP`."""
    verdicts = with_a_say(verdicts)
    pairs = as_pairs(verdicts, kinships, searched.recordings, acceptance)
    size = acceptance.size_of(searched.recordings["duration_s"])
    chance = standing.confidences(pairs, searched.midis, size).round(_DIGITS) if len(verdicts) else np.zeros(0)
    q_value = standing.q_values(chance).round(_DIGITS)
    return pa.table({"pair": _keys(verdicts, _PAIR), "chance": chance, "q_value": q_value})


def as_pairs(verdicts: pa.Table, kinships: pa.Table, recordings: pa.Table, acceptance: Acceptance) -> standing.Pairs:
    """Lay out verdicts that have a say. Files that could not be compared count as different songs."""
    leaders = claims.leaders_of(verdicts)
    wanted = _keys(claims.to_compare(verdicts, leaders), ["first", "second"])
    known = kinships["log_odds"].take(pc.index_in(wanted, _keys(kinships, ["first", "second"])))
    kinship = np.zeros(len(verdicts))
    kinship[leaders != claims.NO_LEADER] = known.fill_null(RULED_OUT).to_numpy()
    durations_s = looked_up(recordings, "audio_id", verdicts["audio_id"])["duration_s"]
    start_s = verdicts["audio_start_s"].to_numpy()
    end_s = np.minimum(verdicts["audio_end_s"], durations_s)  # as `matches` has it
    return standing.Pairs(
        midi=group_numbers(verdicts["midi_id"]),
        recording=group_numbers(verdicts["audio_id"]),
        room=room_for_songs(end_s - start_s, acceptance.song_s),
        is_clip=durations_s.to_numpy() <= CLIP_WINDOWS * CLIP * HASH_S,
        start_s=start_s,
        end_s=end_s,
        log_odds=verdicts["log_odds"].to_numpy(),
        p_value=verdicts["p_value"].to_numpy(),
        leader=leaders,
        kinship=kinship,
    )


def ranked_matches(
    judged: pa.Table,
    standings: pa.Table,
    files: tuple[pa.Table, pa.Table],
    acceptance: Acceptance,
    size: int,
    per: str = "midi_id",
) -> pa.Table:
    """Make rows of `matches` from some verdicts and what `weighed` gave, for a store of this `Acceptance.size_of`.

    The `files` of either side have an id, a `path` and a `duration_s`, and recordings a `track_id`.
    """
    judged = judged.filter(pc.field("reason").is_null())
    judged = judged.sort_by([(per, "ascending"), ("log_odds", "descending"), *_NEAREST_FIRST])
    columns = {name: judged[name] for name in judged.column_names}
    for side, of_side in zip(("midi", "audio"), files, strict=True):
        mine = looked_up(of_side, f"{side}_id", judged[f"{side}_id"])
        columns[f"{side}_path"] = mine["path"]
        columns[f"{side}_end_s"] = pc.min_element_wise(judged[f"{side}_end_s"], mine["duration_s"])
    columns["track_id"] = mine["track_id"]
    columns["rank"] = ranks_within(judged[per])

    own = judged["confidence"].to_numpy()
    p_values = judged["p_value"].to_numpy()
    found = looked_up(standings, "pair", _keys(judged, _PAIR))
    q_values = found["q_value"].fill_null(1.0).to_numpy()
    has_none = np.isnan(p_values)  # the published judge measures no chance
    columns["confidence"] = np.where(has_none, own, found["chance"].fill_null(0.0).to_numpy())
    columns["e_value"] = pa.array(e_value(p_values, size), mask=has_none)
    columns["q_value"] = pa.array(q_values, mask=has_none)
    columns["accepted"] = np.asarray(acceptance.accepts(own, p_values, q_values, size))
    columns["reviewed"] = np.zeros(len(judged), bool)
    return conformed(pa.table(columns), schemas.arrow_schema(schemas.MATCH))


def with_first_path(files: pa.Table) -> pa.Table:
    """Replace the `paths` of some rows of `midis` or `recordings` by the `path` that `matches` shows."""
    return files.append_column("path", pc.list_element(files["paths"], 0)).drop_columns("paths")


def _keys(rows: pa.Table, columns: list[str]) -> pa.Array:
    return pc.binary_join_element_wise(*(rows[name] for name in columns), " ").combine_chunks()

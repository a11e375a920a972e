"""Take a person's decisions into a store, and bring `matches` in line with them."""

from collections import Counter
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from midimatch_spark.report.answers import read_answers
from midimatch_spark.runs.curation import has_curated_matches
from midimatch_spark.runs.match_changes import accepted_now
from midimatch_spark.runs.opening import writing
from midimatch_spark.runs.rerank import update_matches
from midimatch_spark.runs.search import update_candidates
from midimatch_spark.runs.store import Say, WorkingStore
from midimatch_spark.sources.collection import Side
from midimatch_spark.stages.kin import PAIR
from midimatch_spark.stages.narrow import distinct, without
from midimatch_spark.store import decisions, schemas

_MOST_NAMED = 10  # in one line
_NAMED_BY: dict[Side, list[str]] = {"midi": ["midi_id", "paths"], "audio": ["audio_id", "paths", "track_id"]}


def review(store: WorkingStore, path: str, say: Say, *, replace: bool = False) -> dict[str, Any]:
    """Take in the list at `path`, or have it `replace` all decisions. A mistake in it changes none.

    Gives the counts of `update_matches`, and how many pairs the list `confirmed`, `struck` out and left `undecided`.
    """
    with writing(store, say, keeps_decisions=not replace) as settings:
        earlier = schemas.as_table([], schemas.REVIEWS) if replace else decisions.decisions_of(store)
        answers, unknown = read_answers(path, *(_nameable(store, side, earlier) for side in schemas.ID))
        if unknown:
            more = f", and {len(unknown) - _MOST_NAMED:,} more" if len(unknown) > _MOST_NAMED else ""
            say(f"{path}: left out the rows of files that the store lacks: {', '.join(unknown[:_MOST_NAMED])}{more}")
        if store.hasher.synthesizes:
            store.engine.check_synthesizer(settings.rerank.soundfont)
        if store.manifest.search.version:  # a store that was never searched holds just the pairs that it is given
            update_candidates(store, settings)
        if has_curated_matches(store):  # which is older than this list, and so must not overrule it
            say(update_matches(store, settings)["adopted"])
        decisions.record(store, answers, replace=replace)
        counts = update_matches(store, settings)
        _say_which_have_no_row(store, {pair for pair, answer in answers.items() if answer}, say)
    said = Counter(answers.values())
    return counts | {"confirmed": said[True], "struck": said[False], "undecided": said[None]}


def _nameable(store: WorkingStore, side: Side, earlier: pa.Table) -> pa.Table:
    """The files of one side, with those that have been dropped since a decision, which can still be withdrawn."""
    key = schemas.ID[side]
    files = store.arrow(schemas.TABLE[side], _NAMED_BY[side])
    dropped = without(distinct(earlier, [key, f"{side}_path"]), files, [key]).drop_null()
    names = {name for paths in files["paths"].to_pylist() for name in paths} if len(dropped) else set()
    # An edited file has a new id, and its path means the file as it is now.
    rows = [{key: row[key], "paths": list({row[f"{side}_path"]} - names)} for row in dropped.to_pylist()]
    return pa.concat_tables([files, pa.Table.from_pylist(rows, files.schema)])


def _say_which_have_no_row(store: WorkingStore, confirmed: set[decisions.Pair], say: Say) -> None:
    accepted = accepted_now(store)
    assert accepted is not None
    lacking = without(decisions.decisions_of(store).filter(pc.field("accepted")), accepted, PAIR).to_pylist()
    if lacking := [row for row in lacking if (row["midi_id"], row["audio_id"]) in confirmed]:
        say(
            f"{len(lacking):,} confirmed pairs are not in matches, such as {lacking[0]['midi_path']} and "
            f"{lacking[0]['audio_path']}. A file has left the store, or the table rejects says why it was not judged."
        )

"""What people's decisions mean for the re-rank. They settle `accepted`, and leave each pair's evidence as it is."""

import pyarrow as pa
import pyarrow.compute as pc

from midimatch_spark.reranking.odds import RULED_OUT
from midimatch_spark.stages.kin import PAIR
from midimatch_spark.stages.narrow import is_among, without


def unjudged(decisions: pa.Table, verdicts: pa.Table) -> pa.Table:
    """List the confirmed pairs that need a closer look: they have no verdict, or one that may rest on a glance."""
    confirmed = decisions.filter(pc.field("accepted")).select(PAIR)
    return without(confirmed, verdicts.filter(pc.field("log_odds") > RULED_OUT), PAIR)


def without_precheck(cases: pa.Table) -> pa.Table:
    """Have some rows of `schemas.CASE` verified whatever they look like, since an alignment needs a key and a span."""
    return cases.set_column(cases.column_names.index("glance_bar"), "glance_bar", pa.repeat(0.0, len(cases)))


def following(decisions: pa.Table, matches: pa.Table) -> pa.Table:
    """Make `accepted` and `reviewed` follow the decisions, in some rows of `matches`."""
    if not len(decisions) or not len(matches):
        return matches
    reviewed = is_among(matches, decisions, PAIR)
    confirmed = is_among(matches, decisions.filter(pc.field("accepted")), PAIR)
    accepted = confirmed | (matches["accepted"].to_numpy() & ~reviewed)
    for name, values in (("accepted", accepted), ("reviewed", reviewed)):
        matches = matches.set_column(matches.column_names.index(name), name, pa.array(values))
    return matches

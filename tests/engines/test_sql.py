"""`midimatch sql` is Spark SQL on both engines."""

from pathlib import Path

import pytest
from tables import FROZEN

from midimatch_spark import InputError, MidimatchError, Settings
from midimatch_spark.engines.embedded import EmbeddedEngine
from midimatch_spark.runs.sql import query
from midimatch_spark.runs.store import WorkingStore

QUERIES = Path(__file__).with_name("queries.sql").read_text().splitlines()[1:]
ONLY_SPARKS = {
    "select xxhash64('a') v": -8582455328737087284,
    "select cast(0.00001d as string) v": "1.0E-5",
    "select regexp_replace('ab', '(a)', '$1$1') v": "aab",
    "select transform(array(7), (x, i) -> i)[0] v": 0,
    "select try_cast('2.7' as int) v": None,
    "select 'ab' rlike 'a(?=b)' v": True,
}


def no_java():
    raise MidimatchError("Java was not found.")


def answer(text, engine=None):
    store = WorkingStore(str(FROZEN[3]), Settings())
    store.engine = engine or store.engine
    with query(store, text) as (columns, rows):
        rows = [list(row.values()) for row in rows]
    return columns, rows if "order by" in text else sorted(rows, key=repr)


def typed(value):
    if isinstance(value, list | tuple):
        return [typed(item) for item in value]
    return (float, pytest.approx(value, rel=1e-9, abs=0)) if isinstance(value, float) else (type(value), value)


@pytest.mark.parametrize("text", QUERIES, ids=range(2, 2 + len(QUERIES)))
def test_a_query_that_is_translated_gives_sparks_names_values_and_types(spark, text):
    assert typed(answer(text, EmbeddedEngine(1, no_java))) == typed(answer(text))


def test_every_such_query_runs_without_java_and_a_list_counts_from_0():
    assert all(answer(text, EmbeddedEngine(1, no_java))[0] for text in QUERIES)
    columns, rows = answer("select paths[0], element_at(paths, 1) first from midis", EmbeddedEngine(1, no_java))
    assert columns == ["paths[0]", "first"]
    assert all(one == other and one.endswith(".mid") for one, other in rows)


@pytest.mark.parametrize("text", ONLY_SPARKS)
def test_what_duckdb_would_answer_otherwise_is_refused_without_java(text):
    with pytest.raises(InputError, match=r"Only Spark can run.*Java was not found"):
        answer(text, EmbeddedEngine(1, no_java))


def test_and_with_java_spark_answers_it(spark):
    engine = EmbeddedEngine(1, lambda: WorkingStore(str(FROZEN[3]), Settings()).engine)
    assert {text: answer(text, engine)[1][0][0] for text in ONLY_SPARKS} == ONLY_SPARKS


@pytest.mark.parametrize(
    ("text", "sign"), [("select nothing from matches", "nothing"), ("select * from duplicates", "midimatch duplicates")]
)
def test_a_wrong_name_needs_no_spark_to_be_told(text, sign):
    with pytest.raises(InputError, match=sign):
        answer(text, EmbeddedEngine(1, pytest.fail))

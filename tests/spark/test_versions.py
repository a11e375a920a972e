import json
import os
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import Mock

import pyarrow as pa
import pytest

import midimatch_spark as mm
from midimatch_spark.engines.spark import versions
from midimatch_spark.engines.spark.session import check_java
from midimatch_spark.store.manifest import Manifest


@pytest.mark.parametrize("count", [1, 7, 24])
def test_each_number_gets_the_partition_of_that_number(spark, count):
    frame = spark.range(0, count, 1, 1).selectExpr("cast(id as int) n")
    placed = versions.partitioned_by_number(frame, count, "n").selectExpr("n", "spark_partition_id() partition")
    assert sorted(map(tuple, placed.collect())) == [(n, n) for n in range(count)]


@pytest.mark.parametrize("rows", [0, 2])
def test_a_table_goes_to_spark_and_back(spark, rows):
    table = pa.table({"name": ["a", None], "size": [(1 << 62) + 1, None], "parts": [[b"\0"], []]})
    table = table.filter([rows > 0] * 2)  # a filter that keeps nothing leaves no chunk at all
    back = versions.to_arrow(versions.from_arrow(spark, table))
    assert (back.column_names, back.to_pylist()) == (table.column_names, table.to_pylist())


def test_spark_connect_is_refused_at_once(run, collection, tmp_path):
    printed = run("hash-midi", collection / "midi", "--out", tmp_path / "s", "--master", "sc://127.0.0.1:1", status=1)
    assert "classic Spark session" in printed
    session = type("SparkSession", (), {"__module__": "pyspark.sql.connect.session"})()
    with pytest.raises(mm.MidimatchError, match="classic Spark session"):
        mm.list_files(session, collection, "midi")


@pytest.mark.parametrize(("version", "java"), [((3, 5), "1.8"), ((3, 5), "17"), ((3, 5), "21"), ((4, 0), "21")])
def test_spark_3_is_refused_on_java_21(monkeypatch, version, java):
    monkeypatch.setattr(versions, "VERSION", version)
    session = Mock(**{"_jvm.java.lang.System.getProperty.return_value": java})
    refused = (version, java) == ((3, 5), "21")
    with pytest.raises(mm.MidimatchError, match="Set JAVA_HOME to Java 17") if refused else nullcontext():
        versions.check_session(session)


@pytest.mark.parametrize("where", ["bin", "brew/opt/openjdk/bin"])
@pytest.mark.parametrize(
    ("version", "java", "refused"),
    [((3, 5), 25, True), ((4, 0), 23, True), ((4, 1), 25, True), ((4, 1), 22, False), ((4, 2), 25, False)],
)
def test_java_23_is_refused_below_spark_4_2(monkeypatch, tmp_path, where, version, java, refused):
    (tmp_path / where).mkdir(parents=True)
    (tmp_path / where / "java").write_text(f"#!/bin/sh\necho 'openjdk version \"{java}.0.1\"' >&2")
    (tmp_path / where / "java").chmod(0o755)
    monkeypatch.setattr(os, "environ", {"PATH": f"{tmp_path}/bin", "HOMEBREW_PREFIX": f"{tmp_path}/brew"})
    monkeypatch.setattr(versions, "VERSION", version)
    session = Mock(**{"_jvm.java.lang.System.getProperty.return_value": str(java)})
    for check in (check_java, lambda: versions.check_session(session)):
        with (
            pytest.raises(mm.MidimatchError, match=f"on Java {java}.*Spark 4.2 or later") if refused else nullcontext()
        ):
            check()


def test_one_path_needs_no_list(spark, collection):
    assert mm.list_files(spark, str(collection / "midi"), "midi").count() == 6


def test_a_released_manifest_is_written_back_as_it_was():
    released = Path(__file__).with_name("store-1").joinpath("midimatch.json").read_bytes()
    written = json.loads(Manifest.from_json(released).to_json())
    for name, state in json.loads(released)["stages"].items():
        assert {key: written["stages"][name][key] for key in state} == state
    assert written | {"stages": None} == json.loads(released) | {"stages": None}

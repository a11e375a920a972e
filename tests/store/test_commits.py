"""A store's commits and leases, on a file system in memory. Nothing here starts Spark."""

import json
import threading
import time
import uuid
from contextlib import nullcontext, suppress
from itertools import count
from types import SimpleNamespace

import pytest
from object_store import Crash, ObjectStore

from midimatch_spark import MidimatchError
from midimatch_spark.store import lease, storage
from midimatch_spark.store.store import Store

HASHER = SimpleNamespace(data=b"weights", name="mine", digest="0")
LOCK = f"{ObjectStore.root}/_work/lock"


@pytest.fixture(autouse=True)
def short_lease(monkeypatch):
    monkeypatch.setattr(lease, "LEASE_S", 1.0)


def store_in(files):
    return Store(files.root, storage.RemoteStorage(files))


def piece_of(store, files, rows):
    """Written as Spark writes: a file for each row, under a name of this job's own, and then the sign of success."""
    piece, job = store.new_piece(), uuid.uuid4().hex
    for number, row in enumerate(rows):
        files.put(f"{files.root}/{piece}/part-{number}-{job}.parquet", row)
    files.put(f"{files.root}/{piece}/_SUCCESS", b"")
    return piece


def rows_of(version):
    return [b"version %d row %d" % (version, n) for n in range(1 + version)]


def bring_to(files, version):
    """As a stage does: keep a checkpoint, replace a table, and only then note that the table is up to date."""
    store = store_in(files)
    with store.writing(HASHER):
        state = store.manifest.search
        if state.inputs != [version]:
            state.inputs, state.rounds = None, [piece_of(store, files, [b"checkpoint"])]
            store.commit(piece_of(store, files, rows_of(version)), "candidates")
            state.inputs = [version]
            store.save()


def under(files, folder):
    return {key: data for key, data in files.files.items() if (key + "/").startswith(f"{files.root}/{folder}/")}


def as_midimatch_reads(files):
    store = store_in(files)
    places = store.places("candidates") if "candidates" in store.tables() else []
    return sorted(data for place in places for key, data in under(files, place).items() if "_SUCCESS" not in key)


def crashes(start, version):
    """What is left by a run that dies before its first operation, its second, and so on to its last."""
    for crash_after in count():
        files = ObjectStore(start.files, puts_whole=start.puts_whole, crash_after=crash_after)
        try:
            bring_to(files, version)
        except Crash:
            yield ObjectStore(files.files, puts_whole=start.puts_whole)
        else:
            assert crash_after == files.operations
            return


@pytest.mark.parametrize("puts_whole", [True, False], ids=["like S3", "like HDFS"])
@pytest.mark.parametrize("before", [None, 1], ids=["a new store", "a table to replace"])
def test_after_a_crash_at_any_operation_and_another_in_the_recovery_the_next_run_gives_a_clean_runs_table(
    monkeypatch, puts_whole, before
):
    monkeypatch.setattr(storage.RemoteStorage, "locked", lambda self, name: nullcontext(lambda: None))
    start, tried = ObjectStore(puts_whole=puts_whole), 0
    if before:
        bring_to(start, before)
    for first in crashes(start, 2):
        for files in [*crashes(first, 2), first]:
            assert as_midimatch_reads(files) in (rows_of(before) if before else [], rows_of(2))
            plain = sorted(under(files, "candidates").values())
            assert b"" not in plain or plain[1:] in (rows_of(1), rows_of(2))  # `_SUCCESS` is never there in vain
            for version in (1, 2):  # the next run may also go back to the earlier settings
                again = ObjectStore(files.files, puts_whole=puts_whole)
                bring_to(again, version)
                assert sorted(under(again, "candidates").values()) == [b"", *rows_of(version)]
                [checkpoint] = store_in(again).manifest.search.rounds
                assert b"checkpoint" in under(again, checkpoint).values()
                assert [
                    name for name in again.names(f"{again.root}/_work") if name.startswith(("piece", "commit"))
                ] == [checkpoint.removeprefix("_work/")]
            tried += 1
    assert tried > 100


@pytest.mark.parametrize("puts_whole", [True, False], ids=["like S3", "like HDFS"])
def test_a_commit_that_keeps_parts_leaves_the_old_table_or_the_new_after_any_crash(monkeypatch, puts_whole):
    monkeypatch.setattr(storage.RemoteStorage, "locked", lambda self, name: nullcontext(lambda: None))
    start, new = ObjectStore(puts_whole=puts_whole), [b"added", rows_of(1)[0]]
    bring_to(start, 1)
    for crash_after in count():
        files = ObjectStore(start.files, puts_whole=puts_whole, crash_after=crash_after)
        with suppress(Crash), (store := store_in(files)).writing():
            store.commit(piece_of(store, files, new[:1]), "candidates", store.parts(["candidates"])[:1])
            break
        left = ObjectStore(files.files, puts_whole=puts_whole)
        assert (read := as_midimatch_reads(left)) in (rows_of(1), new)
        with store_in(left).writing():
            assert sorted(under(left, "candidates").values()) == [b"", *read]
    assert read == new


def test_a_second_writer_is_refused_for_as_long_as_the_first_lives():
    files = ObjectStore()
    with store_in(files).writing(HASHER):
        time.sleep(1.2 * lease.LEASE_S)
        with pytest.raises(MidimatchError, match="another run is writing"), store_in(files).writing():
            pass
    bring_to(files, 1)
    assert as_midimatch_reads(files) == rows_of(1)


def test_of_writers_that_start_together_one_gets_the_store(monkeypatch):
    monkeypatch.setattr(lease, "_GLANCES", 5)
    files, inside, together = ObjectStore(), [], threading.Barrier(4)

    def write():
        together.wait()
        with suppress(MidimatchError), store_in(files).writing(HASHER):
            inside.append(1)
            time.sleep(1.5 * lease.LEASE_S)

    writers = [threading.Thread(target=write) for _ in range(4)]
    for writer in writers:
        writer.start()
    for writer in writers:
        writer.join()
    assert inside == [1]


def test_a_second_attempt_on_another_machine_waits_out_the_first_ones_lease():
    until = time.time() + lease.LEASE_S / 2
    files = ObjectStore({LOCK: json.dumps({"host": "elsewhere", "pid": 1, "run": "first", "until": until}).encode()})
    bring_to(files, 1)
    assert time.time() > until
    assert as_midimatch_reads(files) == rows_of(1)


def test_a_writer_that_has_lost_its_lease_neither_renews_it_nor_changes_the_store():
    files = ObjectStore()
    store = store_in(files)
    with pytest.raises(MidimatchError, match="another took over"), store.writing(HASHER):
        while b"usurper" not in files.files[LOCK]:  # again, if a renewal was under way
            files.put(LOCK, json.dumps({"host": "elsewhere", "pid": 1, "run": "usurper", "until": 1e10}).encode())
            time.sleep(lease.LEASE_S / 4)
        files.put(f"{files.root}/_work/piece-theirs/part-0", b"unsaved")
        theirs = dict(files.files)
        store.save()
    assert files.files == theirs

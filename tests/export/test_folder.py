"""Layouts and their folder. Nothing here starts Spark."""

import json
import os
import shutil

import pytest

from midimatch_spark import InputError, export
from midimatch_spark.cli import build_parser
from midimatch_spark.export.edits import content_digest
from midimatch_spark.export.entries import entries_of
from midimatch_spark.export.folder import RECORD, ExportFolder
from midimatch_spark.export.naming import Exported
from midimatch_spark.export.splits import families_of
from midimatch_spark.media.text import read_table
from midimatch_spark.store.storage import LocalStorage


def write(out, name, numbers, share=None, links=(), version=""):
    """As `export` does, for the recordings of these numbers, each with a MIDI file of its own."""
    layout, folder = export.layout_named(name), ExportFolder(LocalStorage(str(out)), name)
    recordings = {f"r{n}": Exported([f"/take-{n}.ogg"]) for n in numbers}
    pairs = [
        {"midi_id": f"m{key}", "shown_midi_paths": [], "audio_id": key, "shown_audio_path": one.paths[0]}
        | {"confidence": 1.0, "song": f"m{key}"}
        for key, one in recordings.items()
    ]
    families = families_of([*((pair["song"], pair["audio_id"]) for pair in pairs), *links], {})
    entries = entries_of(pairs, recordings, folder.split(families, folder.shares(share, None), {}), folder.numbers)
    folder.numbers |= {entry.audio_id: entry.number for entry in entries}
    stamps = {name: entry.midi_id + version for entry in entries for name in layout.files_of(entry).values()}
    outdated = folder.outdated(stamps)
    with folder.writing(outdated):
        for path in outdated:
            folder.write({path: version.encode()})
        folder.stamp(
            {path: stamps[path] for path in outdated}, dict.fromkeys(outdated, content_digest(version.encode()))
        )
    folder.finish(stamps, layout.indexes(entries))
    return outdated, folder.edited


def splits(out):
    musicnet = {
        row["audio_path"][1:-4]: row["split"] for row in read_table(out / "metadata.csv", ("audio_path", "split"))
    }
    return json.loads((out / "splits.json").read_text()), musicnet


@pytest.mark.parametrize("share", [None, 0.5])
def test_two_layouts_in_one_folder_have_one_split_though_one_has_fewer_recordings(tmp_path, share):
    write(tmp_path, "lakh", range(6), share)
    for some in ([0, 1], [2, 3], [4, 5], range(6)):
        write(tmp_path, "musicnet", some)
        lakh, musicnet = splits(tmp_path)
        assert musicnet.items() <= lakh.items()


def test_a_split_that_would_contradict_the_other_layouts_is_refused(tmp_path):
    write(tmp_path, "lakh", range(2), 0.5)
    with pytest.raises(InputError, match=r"split with --test-share 0\.5"):
        write(tmp_path, "musicnet", range(2), 0.2)
    with pytest.raises(InputError, match="different sides"):
        write(tmp_path, "musicnet", range(2), links=[("mr0", "r1")])


def test_the_test_share_is_the_share_of_the_songs_that_is_held_out(tmp_path):
    for share, about in ((0.5, 200), (None, 40)):
        write(tmp_path / str(share), "jams", range(400), share)
        held_out = list(json.loads((tmp_path / f"{share}/splits.json").read_text()).values()).count("test")
        assert held_out == pytest.approx(about, abs=20)


def test_a_folder_keeps_its_shares_and_sides_until_a_call_changes_them(tmp_path):
    def sides(share):
        write(tmp_path, "jams", range(40), share)
        return json.loads((tmp_path / "splits.json").read_text())

    assert sides(0.5) == sides(None) != sides(0.1)


def numbers(out):
    return {row["audio_id"]: int(row["id"]) for row in read_table(out / "metadata.csv", ("id", "audio_id"))}


@pytest.mark.parametrize("earlier_release", [False, True])
def test_a_number_stays_with_its_recording_and_is_never_given_to_another(tmp_path, earlier_release):
    write(tmp_path, "musicnet", [3, 5])
    if earlier_release:
        as_an_earlier_release_left_it(tmp_path)
    write(tmp_path, "musicnet", [1, 3])
    assert numbers(tmp_path) == {"r3": 1, "r1": 3}
    write(tmp_path, "musicnet", [1, 3, 5])
    assert numbers(tmp_path) == {"r3": 1, "r5": 2, "r1": 3}


def as_an_earlier_release_left_it(out):
    """A minute ago."""
    record = json.loads((out / RECORD).read_text())
    (out / RECORD).write_text(json.dumps({key: record[key] for key in record if key[0] != "_" or key == "_split"}))
    then_s = (out / RECORD).stat().st_mtime - 60
    for file in out.rglob("*"):
        os.utime(file, (then_s, then_s))


@pytest.mark.parametrize("earlier_release", [False, True])
def test_an_edited_file_is_named_and_neither_overwritten_nor_deleted(tmp_path, earlier_release):
    write(tmp_path, "jams", [1, 2])
    if earlier_release:
        as_an_earlier_release_left_it(tmp_path)
    edited = ["jams/k/e/-/take-1/mr1.lab", "splits.json"]
    for name in edited:
        (tmp_path / name).write_text("mine")
    assert write(tmp_path, "jams", [1, 2]) == (set(), edited)
    assert write(tmp_path, "jams", [1, 2], version="2")[1] == edited
    assert (tmp_path / "jams/k/e/-/take-1/mr1.jams").read_text() == "2"
    assert write(tmp_path, "jams", [2])[1] == edited
    assert list(json.loads((tmp_path / "splits.json.new").read_text())) == ["take-2"]
    assert write(tmp_path, "jams", [1, 2])[1] == edited
    assert [(tmp_path / name).read_text() for name in edited] == ["mine", "mine"]

    for name in edited:
        (tmp_path / name).unlink()
    assert write(tmp_path, "jams", [1, 2]) == ({edited[0]}, [])
    assert not (tmp_path / "splits.json.new").exists()


def test_a_copy_of_a_folder_has_no_edits(tmp_path):
    write(tmp_path / "out", "jams", [1])
    shutil.copytree(tmp_path / "out", tmp_path / "copy", copy_function=shutil.copy)
    os.utime(tmp_path / "copy" / RECORD, (1, 1))
    assert write(tmp_path / "copy", "jams", [1]) == (set(), [])


def test_a_folder_that_holds_other_things_is_refused_and_left_as_it_is(tmp_path):
    (tmp_path / "notes.txt").touch()
    with pytest.raises(InputError, match="is not an export"):
        write(tmp_path, "jams", [1])
    assert os.listdir(tmp_path) == ["notes.txt"]


def test_a_temporary_file_of_an_export_that_was_killed_does_not_stop_the_next(tmp_path):
    (tmp_path / f"{RECORD}.next").touch()
    write(tmp_path, "jams", [1])
    indexes = ["match_scores.json", "md5_to_paths.json", RECORD, "splits.json"]
    assert sorted(os.listdir(tmp_path)) == ["jams", *indexes, "targets"]


@pytest.mark.parametrize("room", range(11))
def test_after_a_full_disk_the_next_export_leaves_what_a_clean_one_would(tmp_path, monkeypatch, room):
    replace, written = os.replace, []

    def filling(source, target):
        if len(written) >= room:
            raise OSError(28, "No space left on device")
        written.append(replace(source, target))

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "replace", filling)
        write(tmp_path / "out", "jams", [1, 2])
    for name in ("out", "clean"):
        write(tmp_path / name, "jams", [3])
    left, clean = ({file.name for file in (tmp_path / name).rglob("*.*")} for name in ("out", "clean"))
    assert left == clean


def test_only_the_files_that_are_new_or_lost_are_written_again(tmp_path):
    assert len(write(tmp_path, "jams", [1, 2])[0]) == 6
    assert not write(tmp_path, "jams", [1, 2])[0]
    (tmp_path / "jams/k/e/-/take-1/mr1.lab").unlink()
    assert {name.rpartition("/")[2] for name in write(tmp_path, "jams", [1, 2, 3])[0]} == {
        "mr1.lab",
        "mr3.jams",
        "mr3.lab",
        "mr3.npz",
    }


def test_a_folder_of_an_earlier_release_has_its_files_replaced(tmp_path):
    (tmp_path / "old.jams").touch()
    (tmp_path / RECORD).write_text('{"jams": ["old.jams"]}')
    write(tmp_path, "jams", [1])
    assert not (tmp_path / "old.jams").exists()


def test_an_executor_writes_only_into_the_drivers_own_folder(tmp_path):
    with ExportFolder(LocalStorage(str(tmp_path / "driver")), "jams").writing(["a"]) as doorway:
        assert doorway.write("a", b"1")
        assert not doorway._replace(root=str(tmp_path / "elsewhere")).write("a", b"2")
    assert [file.read_bytes() for file in tmp_path.rglob("a")] == [b"1"]


TOY = """
from midimatch_spark.export.layout import Layout

LAYOUT = Layout(
    paths={"key": "{split}/{name}.txt"},
    contents=lambda pair: {"key": str(pair.whole.semitones).encode()},
    indexes=lambda entries: {"count.txt": str(len(entries))},
    pairs_at_once=1000,
)
"""


def test_a_new_layout_takes_one_module_and_one_line(tmp_path, monkeypatch):
    (tmp_path / "toy_layout.py").write_text(TOY)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(export.LAYOUTS, "toy", "toy_layout")

    chosen = build_parser().parse_args(["export", "store", "--out", "out", "--format", "toy"]).format
    write(tmp_path / "out", chosen, [1, 2], share=0)
    assert (tmp_path / "out/count.txt").read_text() == "2"
    assert sorted(os.listdir(tmp_path / "out/train")) == ["take-1.txt", "take-2.txt"]

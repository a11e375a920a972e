import pyarrow as pa
import pytest

from midimatch_spark import InputError
from midimatch_spark.export.folder import ExportFolder
from midimatch_spark.export.groups import read_groups
from midimatch_spark.export.splits import Shares
from midimatch_spark.media.text import read_table
from midimatch_spark.store.storage import LocalStorage

RECORDINGS = pa.table({"audio_id": ["r1", "r2", "r3"], "paths": [["/m/a/1.ogg"], ["/m/b/1.ogg"], ["/m/b/2.ogg"]]})


def test_a_group_is_one_however_its_name_is_typed(tmp_path):
    lines = "Audio;Group", "a\\1.ogg;Glenn  Gould", "2.ogg;glenn gould ", "2.ogg;=1955", "b/1.ogg;", "lost.ogg;Other"
    (path := tmp_path / "groups.csv").write_text("\r\n".join(lines), encoding="utf-16")
    assert read_groups(str(path), RECORDINGS) == ({"r1": ["glenn gould"], "r3": ["=1955", "glenn gould"]}, ["lost.ogg"])


@pytest.mark.parametrize(
    ("text", "sign"),
    [
        ("audio,artist\n2.ogg,a", "no header row with the columns audio, group"),
        ("audio,group\n2.ogg,", "no row has a group"),
        ("audio,group\n2.ogg,a\n,a", "names no recording"),
        ("audio,group\nlost.ogg,a", "none of its recordings is in the store"),
        ("audio,group\n1.ogg,a", "could be any of 2 files"),
    ],
)
def test_a_list_that_would_split_wrongly_is_refused(tmp_path, text, sign):
    (path := tmp_path / "groups.csv").write_text(text)
    with pytest.raises(InputError, match=f"groups.csv: .*{sign}"):
        read_groups(str(path), RECORDINGS)


def test_a_folder_keeps_its_groups_and_takes_no_new_recording_without_them(tmp_path):
    folder = ExportFolder(LocalStorage(str(tmp_path)), "lakh")
    folder.split({"r1": "s", "r2": "s"}, Shares(), {}, {"r1": ["a"], "r2": []}, {"s": 2})
    folder.finish([], {})
    again = ExportFolder(LocalStorage(str(tmp_path)), "jams")
    assert again.groups_before({"r1": "1.ogg", "r2": "2.ogg"}) == {"r1": ["a"], "r2": []}
    with pytest.raises(InputError, match=r"such as 3\.ogg\. Give --groups again"):
        again.groups_before({"r1": "1.ogg", "r3": "3.ogg"})


@pytest.mark.ci_only
def test_a_group_stays_on_one_side_whatever_was_exported_before(run, told, exported_store, tmp_path):
    def sides(out):
        return {row["audio_name"]: row["split"] for row in read_table(out / "manifest.csv", ("audio_name", "split"))}

    def export(out, *more):
        return told("export", exported_store, "--out", out, "--test-share", 0.4, *more)

    export(plain := tmp_path / "plain")
    before = sides(plain)
    tested, trained = ([name for name in before if before[name] == side] for side in ("test", "train"))
    joined = [*tested, trained[0]]
    (groups := tmp_path / "groups.csv").write_text(
        "audio,group\nlost.ogg,A\n" + "".join(f"{one},A\n" for one in joined)
    )

    said = export(new := tmp_path / "new", "--groups", groups)
    assert all(sign in said for sign in ("does not have: lost.ogg", "no group", "split by groups"))
    assert len({sides(new)[name] for name in joined}) == 1
    assert set(sides(new).values()) == {"train", "test"}
    grouped = sides(new)
    assert "split by groups" in export(new, "--format", "jams")
    assert sides(new) == grouped
    export(again := tmp_path / "again")
    assert sides(again) == before

    said = export(plain, "--groups", groups)
    assert set(sides(plain).values()) == {"train"}
    assert all(sign in said for sign in (f"{tested[0]} from test to train", "None is left for test", "a new folder"))

import csv
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from midimatch_spark.errors import InputError
from midimatch_spark.media.text import read_table, read_text, save_table, table_rows, write_table


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, encoding, separator):
    text = 'My pairs||\r\n\r\n"Audio"| MIDI |note\r\n||\r\n"é, 1.mp3"|a.mid |x\r\n|b.mid\r\n\r\n'
    (tmp_path / "a.csv").write_bytes(text.replace("|", separator).encode(encoding))
    assert read_table(tmp_path / "a.csv", ("midi", "audio"), ("kind",)) == [
        {"midi": "a.mid", "audio": "é, 1.mp3", "kind": ""},
        {"midi": "b.mid", "audio": "", "kind": ""},
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [("a,b\n1,2", "no header row"), ("midi,audio\n1,2,3", "line 2: more cells"), ("PK\3\4", "Save it as CSV")],
)
def test_a_table_that_cannot_be_read_says_why(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "a.csv", ("midi", "audio"))


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf16_with_no_mark_keeps_its_letters(tmp_path, encoding):
    (tmp_path / "a.csv").write_bytes("midi\nDvořák\n".encode(encoding))
    assert read_table(tmp_path / "a.csv", ["midi"]) == [{"midi": "Dvořák"}]


def test_the_second_header_of_two_joined_files_is_no_row():
    assert list(table_rows("midi,audio\na,b\nMIDI,Audio\nc,audio\n", "", ["midi", "audio"])) == [
        {"midi": "a", "audio": "b"},
        {"midi": "c", "audio": "audio"},
    ]


@given(st.text("='+-@a,\"1", min_size=1))
def test_written_text_is_never_a_formula_and_reads_back(name):
    write_table(file := io.StringIO(), ["name", "n"], [{"name": name, "n": -1}])
    assert list(csv.reader(io.StringIO(file.getvalue())))[1][0][0] not in "=+-@"
    assert list(table_rows(file.getvalue(), "", ["name", "n"])) == [{"name": name, "n": "-1"}]


@pytest.mark.parametrize(
    ("code_page", "name"),
    [
        ("cp1252", "Così celeste"),
        ("cp1252", "Mimi Fariña"),
        ("cp932", "さくらさくら"),
        ("cp949", "아리랑 고개"),
        ("gbk", "美丽的茉莉花"),
    ],
)
def test_a_table_in_a_code_page_is_read_with_a_warning_that_names_it(tmp_path, capsys, code_page, name):
    (tmp_path / "a.csv").write_bytes(f"midi,audio\n{name},a.mp3\n".encode(code_page))
    assert read_table(tmp_path / "a.csv", ["midi"]) == [{"midi": name}]
    assert f"read as {code_page.replace('gbk', 'gb18030')}" in capsys.readouterr().err


def test_plain_ascii_gets_no_warning(tmp_path, capsys):
    (tmp_path / "a.toml").write_bytes(b"[engine]\nname = 'embedded'")  # which every code page reads alike
    assert read_text(tmp_path / "a.toml") == "[engine]\nname = 'embedded'"
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(("encoding", "warns"), [("utf-8", False), ("cp1252", True)])
def test_the_only_accent_may_be_at_the_end_of_a_long_table(tmp_path, capsys, encoding, warns):
    (tmp_path / "a.csv").write_bytes(("midi\n" + "a song.mid\n" * 50_000 + "Björk\n").encode(encoding))
    assert read_table(tmp_path / "a.csv", ["midi"])[-1] == {"midi": "Björk"}
    assert bool(capsys.readouterr().err) == warns


@pytest.mark.parametrize("name", ["a\r=3+3", "a\r\n=3+3", "a\n=3+3", "\r=3+3", 'a\r"b",c'])
def test_a_line_end_in_a_cell_splits_no_row_and_reads_back(tmp_path, name):
    rows = [{"name": name, "n": "1"}, {"name": "next", "n": "2"}]
    save_table(tmp_path / "a.csv", ["name", "n"], rows)
    with open(tmp_path / "a.csv", newline="") as file:
        assert [(cells[0].lstrip("'"), cells[1]) for cells in csv.reader(file)][1:] == [(name, "1"), ("next", "2")]
    assert read_table(tmp_path / "a.csv", ["name", "n"]) == rows
    assert (tmp_path / "a.csv").read_bytes().endswith(b",1\nnext,2\n")


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_rows_may_end_as_on_any_system(tmp_path, end):
    (tmp_path / "a.csv").write_bytes(end.join(["My pairs", "midi,audio", "a,b", '"c","d"', ""]).encode())
    assert read_table(tmp_path / "a.csv", ["audio"]) == [{"audio": "b"}, {"audio": "d"}]

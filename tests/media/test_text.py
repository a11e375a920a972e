import csv
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from midimatch_spark.errors import InputError
from midimatch_spark.media.text import read_table, save_table, table_rows, write_table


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


def test_one_stray_byte_spoils_no_other_name_and_is_reported(tmp_path, capsys):
    (tmp_path / "a.csv").write_bytes("midi\nBjörk\n".encode() + b"caf\xe9\0\n")
    assert read_table(tmp_path / "a.csv", ["midi"]) == [{"midi": "Björk"}, {"midi": "café"}]
    assert "not valid UTF-8" in capsys.readouterr().err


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

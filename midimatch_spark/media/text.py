"""Text and tables as people's editors and spreadsheets save them, and CSV that stays text when they open it."""

import csv
import io
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TextIO

from midimatch_spark.errors import InputError, UnusableFile, naming

MOST_BYTES = 2 << 30  # the text is held in memory; a list of a million tracks is far smaller
_UNICODE = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be")
# Each further code page makes more Western text come out wrong: those of DOS and Central Europe in lyrics and tags, and
# the Cyrillic one too in a table, which may have a single accent.
_CODE_PAGES_OF_TABLES = ("cp1252", "cp932", "cp949", "gb18030", "big5hkscs")
CODE_PAGES = (*_CODE_PAGES_OF_TABLES, "cp1251")
_FORMULA = re.compile(r"'*[=+\-@\t\r]")  # after any apostrophes, so that the text's own are not taken for a guard
_WORKBOOKS = (b"PK\3\4", b"\xd0\xcf\x11\xe0")  # how .xlsx and .xls files start
_HEADER_WITHIN = 30  # lines, which allows for a title and notes above the table
_LONGEST_HEADER = 10_000  # characters; the csv module refuses a very long cell


def encoding_of(data: bytes, code_pages: Sequence[str] = CODE_PAGES) -> str:
    """Name the codec of a file's text. Give all of the text at once, since a short name has too few letters to tell.

    It is a form of Unicode, or one of the `code_pages`. What is no text at all is called UTF-8.
    """
    import chardet  # which takes 60 ms

    found = chardet.detect(
        data,
        max_bytes=max(len(data), 1),
        include_encodings=(*_UNICODE, *code_pages),
        no_match_encoding=code_pages[0],
        compat_names=False,
    )
    return found["encoding"] or "utf-8"


def read_text(path: str | Path, *, most_bytes: int = MOST_BYTES) -> str:
    """Read a text file, however it was saved. Lines end in a plain newline."""
    return _read_with_line_ends(path, most_bytes).replace("\r\n", "\n").replace("\r", "\n")


def _read_with_line_ends(path: str | Path, most_bytes: int) -> str:
    with naming(path):
        if Path(path).stat().st_size > most_bytes:
            raise UnusableFile(f"larger than the limit of {most_bytes >> 20} MB")
        data = Path(path).read_bytes()
        if data[:4] in _WORKBOOKS:
            raise UnusableFile("a workbook or an archive, and not text. Save it as CSV.")
        return decode_text(data, warn_about=path)


def decode_text(data: bytes, *, warn_about: object = None) -> str:
    """Decode bytes as `read_text` does, but leave the line ends. A warning about guesses names `warn_about`."""
    encoding = encoding_of(data, _CODE_PAGES_OF_TABLES)
    if warn_about and not encoding.startswith("utf") and not data.isascii():
        print(f"{warn_about}: read as {encoding}. If names come out wrong, save it as UTF-8.", file=sys.stderr)
    return data.decode(encoding, "replace").lstrip("\ufeff").rstrip("\x1a").replace("\0", "")


def read_table(path: str | Path, required: Sequence[str], optional: Sequence[str] = ()) -> list[dict[str, str]]:
    """Read the rows of a CSV file, as `table_rows` gives them. An `optional` column that is not there is empty."""
    return list(table_rows(_read_with_line_ends(path, MOST_BYTES), path, required, optional))


def table_rows(
    text: str, path: str | Path, required: Sequence[str], optional: Sequence[str] = ()
) -> Iterator[dict[str, str]]:
    """Yield the named columns of each row that is not empty. The header is the first line with the required names."""
    file, wanted = io.StringIO(text, newline=""), [*required, *optional]
    for line_number, line in zip(range(1, _HEADER_WITHIN + 1), iter(file.readline, ""), strict=False):
        for separator in ",;\t|":
            names = [_column_name(cell) for cell in next(csv.reader([line[:_LONGEST_HEADER]], delimiter=separator), [])]
            if set(required) <= set(names):
                if twice := [name for name in wanted if names.count(name) > 1]:
                    raise InputError(f"{path}: two columns are called {twice[0]}. Rename one.")
                return _rows(file, separator, names, wanted, f"{path}, line", line_number)
    raise InputError(f"{path}: no header row with the columns {', '.join(required)}")


def _rows(
    file: TextIO, separator: str, names: list[str], wanted: list[str], where: str, above: int
) -> Iterator[dict[str, str]]:
    columns = {name: names.index(name) if name in names else len(names) for name in wanted}
    reader = csv.reader(file, delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells[len(names) :]):
                raise InputError(
                    f"{where} {reader.line_num + above}: more cells than the header has. "
                    f"Put quotes around any value that holds {separator!r}."
                )
            row = {name: _unguard(cells[at].strip()) if at < len(cells) else "" for name, at in columns.items()}
            # Neither empty, nor the header once more, as where two files were joined.
            if any(value and value.casefold() != name for name, value in row.items()):
                yield row
    except csv.Error as error:
        raise InputError(f"{where} {reader.line_num + above}: {error}") from None


def _column_name(cell: str) -> str:
    return re.sub(r"[\s-]+", "_", cell.strip().strip("\"'").strip().casefold())


def _unguard(cell: str) -> str:
    return cell[1:] if cell[:1] == "'" and _FORMULA.match(cell) else cell


def write_table(file: TextIO, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    """Write CSV. Text that a spreadsheet would run as a formula gets an apostrophe, which `read_table` takes off."""
    # Before Python 3.13, a carriage return in a cell is quoted only if lines end in one. So they do, until written.
    lines = SimpleNamespace(write=lambda line: file.write(line.removesuffix("\r\n") + "\n"))
    writer = csv.writer(lines, lineterminator="\r\n")
    writer.writerow(map(_guard, columns))
    writer.writerows([_guard(row[name]) for name in columns] for row in rows)


def save_table(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    """Save a table as `write_table` does, to a UTF-8 file whose folder is made if need be."""
    with naming(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(path, "w", newline="", encoding="utf-8", errors="backslashreplace") as file:
            write_table(file, columns, rows)


def _guard(value: Any) -> Any:
    return "'" + value if isinstance(value, str) and _FORMULA.match(value) else value

"""CSV files that stay text in a spreadsheet, and that can be read after one has saved them."""

import csv
import io
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path

from torchdeblock.core.errors import UsageError
from torchdeblock.jobs.files import read_text, write_text

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n", "'")


def write_csv(path: Path, rows: Iterable[Mapping[str, object]]) -> None:
    """Write rows of names and numbers. Text that looks like a formula gets an apostrophe."""
    rows = list(rows)
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(key for row in rows for key in row)))
    writer.writeheader()
    writer.writerows({key: _inert(value) for key, value in row.items()} for row in rows)
    write_text(path, text.getvalue(), or_beside=True)


def read_csv(path: Path, columns: Collection[str]) -> Iterator[tuple[int, dict[str, str]]]:
    """The line numbers and rows under the header that has ``columns``.

    Any delimiter, encoding, order and case of columns will do, as will a title and empty rows.
    """
    # macOS spells accents as separate marks, which must not make another name.
    text = unicodedata.normalize("NFC", read_text(path, fallback="cp1252"))
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        header: list[str] = []
        try:
            for row in reader:
                cells = [cell.strip().strip("\ufeff") for cell in row]
                if set(columns) <= {cell.lower() for cell in cells}:
                    header = [cell.lower() for cell in cells]
                elif header and any(cells):
                    values = dict(zip(header, (c.removeprefix("'") for c in cells), strict=False))
                    yield reader.line_num, dict.fromkeys(columns, "") | values
        except csv.Error as error:
            raise UsageError(f"{path}, line {reader.line_num}: {error}; save it as CSV") from None
        if header:
            return
    raise UsageError(
        f"{path} has no header with the columns {', '.join(columns)}; is it the right file?"
    )


def _inert(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value

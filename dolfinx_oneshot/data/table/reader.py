"""From a path to a table of measurements."""

import os
import stat
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...parallel import notice
from .cells import decimal_mark, read_numbers
from .columns import ColumnError, counted_columns, named_columns
from .encoding import decode
from .grid import Grid, is_blank, quote
from .layout import find_layout
from .records import read_records
from .text import text_grid
from .workbook import is_workbook, workbook_grid

MAX_BYTES = 200_000_000
_ADVICE = {
    "value": "Write a bare number, or NA if there is none.",
    "t": "Give times as numbers in the model's unit, or rename the column if it is only a label.",
}
_OTHER_ADVICE = "Write a bare number, or start the row with # to leave it out."


@dataclass(frozen=True)
class Table:
    """The n records of a file.

    Attributes:
        points: The coordinates, shape (n, k) with k from 1 to 3.
        values: Shape (n,), with NaN where the value is missing.
        sigma: Shape (n,), if it was asked for. Positive wherever there is a value.
        times: Shape (n,), if the file has them.
        lines: The line or row of each record, counted from 1, shape (n,).
        labels: Every extra column as text, under its header as written.
        decimal: The decimal mark.
    """

    points: NDArray[np.float64]
    values: NDArray[np.float64]
    sigma: NDArray[np.float64] | None
    times: NDArray[np.float64] | None
    lines: NDArray[np.int64]
    labels: dict[str, Sequence[str]]
    decimal: str


def read_table(
    path: str | os.PathLike[str],
    *,
    value: str | None = None,
    need_sigma: bool | str = False,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> Table:
    """Read measurements from delimited text or a workbook.

    Args:
        path: The file. Its content decides the format, not its suffix.
        value: The header of the measured column, in any case, with or without its unit.
        need_sigma: Whether σ must come from the file, or the header of its column. If not, a
            sigma column is ignored.
        encoding: The encoding of a text file that has no byte-order mark.
        decimal: The decimal mark, "." or ",". The other one may then separate thousands.
        sheet: The title of a sheet, or its position counted from 0.

    Raises:
        InputError: If the file is unreadable, too large, malformed or ambiguous.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a table, got {type(path).__name__}.")
    if decimal not in (None, ".", ","):
        raise InputError(f"{path}: decimal= must be '.' or ',', not {decimal!r}.")
    if value is not None and not (isinstance(value, str) and value.strip()):
        raise InputError(f"{path}: value= must be the header of a column, not {value!r}.")

    grid, guess = _open(os.fspath(path), encoding, sheet)
    layout = find_layout(grid, value)
    try:
        if layout.headers:
            columns = named_columns(layout.headers, layout.units, value, need_sigma)
        else:
            columns = counted_columns(layout.filled, value, need_sigma)
    except ColumnError as error:
        raise grid.error(layout.line, str(error)) from None
    lines, cells = read_records(grid, layout, columns)

    roles, headers = columns.roles, layout.headers
    names = {
        role: quote(headers[i]) if headers else f"{i + 1} ({role})" for role, i in roles.items()
    }
    mark = decimal or decimal_mark(
        grid, lines, [cells[i] for i in roles.values()], layout.delimiter
    )
    numbers = {
        role: read_numbers(
            grid, lines, cells[i], names[role], mark, _ADVICE.get(role, _OTHER_ADVICE)
        )
        for role, i in roles.items()
    }
    # A row with no number at all, such as a remark among the labels, is as good as blank.
    keep = ~np.all([np.isnan(column) for column in numbers.values()], axis=0)
    numbers = {role: column[keep] for role, column in numbers.items()}
    kept_lines = np.array(lines, dtype=np.int64)[keep]
    if np.isnan(numbers["value"]).all():
        raise grid.error(
            layout.line,
            f"column {names['value']} holds no numbers. Pass value= to read another; if it holds "
            "formulas, save the file from a spreadsheet program, which stores their results.",
        )
    _check_complete(grid, kept_lines, numbers, names)
    labels = _labels(headers, cells, columns.labels, keep.tolist())
    if guess:
        _own_up(grid, guess, kept_lines, labels)
    return Table(
        points=np.column_stack([numbers[axis] for axis in "xyz" if axis in numbers]),
        values=numbers["value"],
        sigma=numbers.get("sigma"),
        times=numbers.get("t"),
        lines=kept_lines,
        labels=labels,
        decimal=mark,
    )


def _open(path: str, encoding: str | None, sheet: str | int | None) -> tuple[Grid, str | None]:
    """Return the grid of a file that is not too large, and its encoding if that is a guess."""
    try:
        status = os.stat(os.path.expanduser(path))
        if not stat.S_ISREG(status.st_mode):
            kind = "a directory" if stat.S_ISDIR(status.st_mode) else "not a regular file"
            raise InputError(f"{path}: this is {kind}. Give the path of a CSV file or workbook.")
        if status.st_size > MAX_BYTES:
            raise InputError(
                f"{path}: the file has {status.st_size / 1e6:.0f} MB, and the limit is "
                f"{MAX_BYTES / 1e6:.0f} MB. Thin the data, or load them yourself and pass the "
                "arrays to PointData."
            )
        with open(os.path.expanduser(path), "rb") as stream:
            data = stream.read()
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror}). Check the path and its permissions; in "
            f"full it is {os.path.abspath(os.path.expanduser(path))}."
        ) from None
    if is_workbook(data):
        return workbook_grid(data, path, sheet), None
    if sheet is not None:
        raise InputError(f"{path}: this is not a workbook, so it has no sheets. Leave sheet= out.")
    text, guess = decode(data, path, encoding)
    return text_grid(text, path), guess


def _check_complete(
    grid: Grid,
    lines: NDArray[np.int64],
    numbers: dict[str, NDArray[np.float64]],
    names: dict[str, str],
) -> None:
    """Refuse a record without its place or time, and a value without a positive σ."""
    measured = ~np.isnan(numbers["value"])
    for role, column in numbers.items():
        if role == "sigma":
            bad, fault = measured & ~(column > 0), "needs a positive number beside each value"
            advice = "Fill it in, or pass sigma= for all values"
        elif role != "value":
            bad, fault = np.isnan(column), "has no number"
            advice = "Fill it in, or delete the row"
        else:
            continue
        if bad.any():
            raise grid.error(int(lines[bad.argmax()]), f"column {names[role]} {fault}. {advice}.")


def _own_up(
    grid: Grid, guess: str, lines: NDArray[np.int64], labels: dict[str, Sequence[str]]
) -> None:
    """Show the first label that depends on a guessed encoding."""
    for column in labels.values():
        for line, cell in zip(lines, column):
            if not cell.isascii():
                notice(
                    f"{grid.name}, line {line}: the file's encoding was guessed to be {guess}, "
                    f"which gives the label {quote(cell)}. If that is wrong, pass encoding=. The "
                    "numbers do not depend on it."
                )
                return


def _labels(
    headers: list[str], cells: list[list[str]], positions: list[int], keep: list[bool]
) -> dict[str, Sequence[str]]:
    """Return the extra columns; one without a header of its own is known by its position."""
    labels: dict[str, Sequence[str]] = {}
    for index in positions:
        header = headers[index]
        if index >= len(cells) or (not header and is_blank(cells[index])):
            continue
        if not header or header in labels:
            header = f"{header} (column {index + 1})" if header else f"column {index + 1}"
        labels[header] = [cell.strip() for cell in compress(cells[index], keep)]
    return labels

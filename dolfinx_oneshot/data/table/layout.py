"""Where the table starts in a grid, how its rows split and what its header is."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, takewhile

from ...errors import InputError
from .cells import is_missing, is_number
from .columns import split_unit, value_columns
from .grid import (
    SEARCHED_ROWS,
    Grid,
    Row,
    is_blank,
    is_comment,
    quote,
)


@dataclass(frozen=True)
class Layout:
    """The shape of a table.

    Attributes:
        delimiter: What separates its cells.
        line: The line of the header or, without one, of the first record.
        start: The first line that may hold a record.
        filled: The columns from the first to the last that a record must have.
        headers: The headers as written, or nothing.
        units: The row of units below the header, or nothing.
        heading: The rows of the header and the units, which joined files repeat.
    """

    delimiter: str
    line: int
    start: int
    filled: range
    headers: list[str]
    units: list[str]
    heading: list[list[str]]


def find_layout(grid: Grid, value: str | None) -> Layout:
    """Return the layout, from a header with a column x or else from rows of numbers."""
    tops = {
        delimiter: [r for r in islice(grid.rows(delimiter), SEARCHED_ROWS) if not is_blank(r[1])]
        for delimiter in grid.delimiters
    }
    candidates = [c for delimiter, top in tops.items() for c in _headers(top, delimiter, value)]
    if candidates:
        return max(candidates, key=lambda candidate: candidate[0])[1]
    # Splitting 1,5 2,5 at commas leaves a cell that is no number, so the count tells them apart.
    delimiter = max(tops, key=lambda d: sum(_is_numeric(cells) for _, cells in tops[d]))
    return _without_header(grid, tops[delimiter], delimiter)


def _headers(
    top: list[Row], delimiter: str, value: str | None
) -> Iterator[tuple[tuple[int, ...], Layout]]:
    """Yield each row that could be the header, with a rank: titles may mention an x too."""
    for index, (line, cells) in enumerate(top):
        headers = _names(cells, delimiter)
        x = _find_x(headers)
        if x is None or sum(map(bool, headers)) < 2:
            continue
        filled = _filled([headers])
        has_value = bool(value_columns(headers, value))
        if not has_value and any(map(is_number, headers)):
            continue
        below = list(islice((row for row in top[index + 1 :] if not is_comment(row[1])), 20))
        units = below[0][1] if below and _is_units(below[0][1], x) else []
        start = below.pop(0)[0] + 1 if units else line + 1
        fits = [
            filled.stop <= len(row) and is_blank(row[len(headers) :]) and is_number(row[x])
            for _, row in below
        ]
        commented = is_comment(cells) and not (headers[0] == "#" and any(fits))
        if fits[:1] != [True] and (commented or (delimiter == " " and not has_value)):
            continue
        aligned = units if len(units) >= filled.stop else []
        layout = Layout(delimiter, line, start, filled, headers, aligned, [cells, units])
        own = takewhile(lambda row: _find_x(row) is None, (row for _, row in below))
        has_records = any(sum(map(is_number, row)) >= 2 for row in own)
        yield (has_value, has_records, not commented, -line, sum(fits)), layout


def _find_x(cells: list[str]) -> int | None:
    """Return the position of the first cell that names the column x."""
    for index, cell in enumerate(cells):
        if cell.lstrip().startswith(("x", "X", "ｘ", "Ｘ")) and split_unit(cell)[0] == "x":
            return index
    return None


def _names(cells: list[str], delimiter: str) -> list[str]:
    """Return a row as headers: without a comment mark, and each with its unit."""
    names = [cell.strip() for cell in cells]
    if is_comment(cells) and (delimiter == " " or names[0] != "#"):
        names[0] = names[0].lstrip("#%/ ")
        if delimiter == " " and not names[0]:
            del names[0]
    if delimiter != " ":
        return names
    joined: list[str] = []
    for word in names:
        if joined and (word.startswith(("(", "[")) or re.search(r"[(\[][^)\]]*$", joined[-1])):
            joined[-1] += " " + word
        else:
            joined.append(word)
    return joined


def _is_units(cells: list[str], x: int) -> bool:
    """Return whether the row below a header gives units, rather than a record or a header."""
    unit = cells[x].strip() if x < len(cells) else ""
    return (
        not is_missing(unit)
        and _find_x(cells) is None
        and not any(re.match(r"\s*(?!1/)[+-]?[.,]?\d", cell) for cell in cells)
    )


def _is_numeric(cells: list[str]) -> bool:
    """Return whether a row could be a record of a table without a header."""
    given = [cell for cell in cells if not is_missing(cell)]
    return len(cells) >= 2 and bool(given) and all(map(is_number, given))


def _filled(rows: list[list[str]]) -> range:
    """Return the columns from the first to the last that holds anything."""
    used = [index for cells in rows for index, cell in enumerate(cells) if cell.strip()]
    return range(min(used), max(used) + 1)


def _without_header(grid: Grid, top: list[Row], delimiter: str) -> Layout:
    """Return the layout of a table in which no header splits like the numbers."""
    rows = [row for row in top if not is_comment(row[1])]
    if not rows:
        raise InputError(f"{grid.name}: there are no data. Check that this is the right file.")
    numeric = [row for row in rows if _is_numeric(row[1])]
    advice = (
        "Name the columns x, y, z, t, value and sigma as they apply, separated like the numbers, "
        "with one row per reading, not one column per sensor"
    )
    if not numeric:
        line, cells = rows[0]
        raise grid.error(
            line,
            f"found neither a header with a column x nor rows of numbers; the table starts with "
            f"{quote((delimiter or ' ').join(cells))}. {advice}.",
        )
    start, first = numeric[0]
    filled = _filled([cells[: len(first)] for _, cells in numeric])
    # numpy.savetxt writes its header as given, often with other separators than the numbers.
    for line, cells in [row for row in top if row[0] < start][-1:]:
        headers = _names(re.findall(r"[^\s,;]+", " ".join(cells)), " ")
        names = {split_unit(header)[0] for header in headers}
        if (
            len(headers) == filled.stop
            and "x" in names
            and names & {"y", "z", "t", "time", "value"}
        ):
            return Layout(delimiter, line, start, filled, headers, [], [cells])
    for line, cells in reversed(rows[: rows.index(numeric[0])]):
        given = [cell for cell in _names(cells, delimiter) if cell]
        if given and (is_number(given[0]) or sum(map(is_number, given)) >= max(len(filled) - 1, 2)):
            start = line  # A damaged record, which must not pass for a title.
        elif len(given) >= len(filled) and (delimiter != " " or len(given) == len(filled)):
            raise grid.error(
                line,
                f"{quote((delimiter or ' ').join(cells))} looks like a header, but has no column "
                f"x. {advice}. If it is a title, start it with #.",
            )
    return Layout(delimiter, start, start, filled, [], [], [])

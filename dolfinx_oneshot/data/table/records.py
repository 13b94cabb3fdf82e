"""The records of a table, gathered into columns of text."""

import re

from ...errors import InputError
from .cells import is_missing, is_number
from .columns import Columns
from .grid import Grid, UnclosedQuote, is_blank, is_comment, quote
from .layout import Layout

_SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum|mean|average|avg|median|st\.? ?d(ev)?|summe|gesamt|mittelwert"
    r"|moyenne)[.:]?",
    re.IGNORECASE,
)


def read_records(grid: Grid, layout: Layout, columns: Columns) -> tuple[list[int], list[list[str]]]:
    """Return the line of each record, and the cells of each column."""
    least, x = layout.filled.stop, columns.roles["x"]
    # Between commas, a cell under no header is more likely half a number than a remark.
    width = least if layout.delimiter == "," else max(least, len(layout.headers))
    labelled = 0 in columns.labels
    lines: list[int] = []
    flat: list[str] = []  # One list, since a million small ones keep the garbage collector busy.
    length = 0
    note: InputError | None = None
    for line, cells in grid.rows(layout.delimiter):
        if line < layout.start or is_blank(cells) or cells in layout.heading:
            continue
        if not cells[0][:1].isalnum() and is_comment(cells):
            mark = cells[0].strip().lstrip("#%/")
            if labelled and mark[:1].strip() and len(cells) >= least and is_number(cells[x]):
                raise grid.error(
                    line,
                    f"{quote(cells[0])} may be a label or start a comment. For a comment, put a "
                    "space after the mark; for a label, move its column from the first place.",
                )
            continue
        if not labelled and cells[0][:1].isalpha() and _is_note(cells):
            if lines and not note:
                note = grid.error(
                    line,
                    f"the text {quote(cells[0])} interrupts the records. Delete it, or start it "
                    "with # if all of them belong to one table.",
                )
            continue
        if note:
            raise note
        if isinstance(cells, UnclosedQuote):
            raise grid.error(line, "a quote opens and never closes. Close it or remove it.")
        length = length or len(cells)
        if len(cells) != width or length != width:
            if len(cells) < least or not is_blank(cells[width:]):
                raise _ragged(grid, layout, line, len(cells), least, layout.line)
            # After a column of labels, an empty cell may have been pushed out by a decimal comma.
            if layout.delimiter == "," and width - 1 in columns.labels and len(cells) != length:
                raise _ragged(grid, layout, line, len(cells), length, lines[0])
            cells = (cells + [""] * width)[:width]
        lines.append(line)
        flat += cells
    if not lines:
        raise grid.error(layout.line, "no records follow the header. Is the file complete?")
    table = [flat[index::width] for index in range(width)]
    for column in (table[index] for index in columns.labels if index < width):
        if _SUMMARY.fullmatch(column[-1].strip()) and column.count(column[-1]) == 1 < len(lines):
            raise grid.error(
                lines[-1],
                f"{quote(column[-1])} marks a summary of the records, not a measurement. Delete "
                "the row, or change that label if it is a measurement.",
            )
    return lines, table


def _is_note(cells: list[str]) -> bool:
    """Return whether a row is prose, as under a table, rather than a damaged record."""
    return not is_missing(cells[0]) and not any(map(is_number, cells))


def _ragged(
    grid: Grid, layout: Layout, line: int, count: int, expected: int, model: int
) -> InputError:
    """Return the error for a record whose length is not that of the line `model`."""
    if count < expected:
        advice = "If the file was cut short, complete or delete the row; write NA in an empty cell"
    elif layout.delimiter == ",":
        advice = "Put quotes around cells that contain a comma, such as decimal commas"
    else:
        advice = "Give every column a header, and put quotes around cells with the separator in"
    return grid.error(
        line,
        f"expected {expected} cells, as in {grid.row_word} {model}, but found {count}. {advice}. "
        "If it is a comment, start it with #.",
    )

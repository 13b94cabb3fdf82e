"""Delimited text as a grid."""

import csv
import re
from collections.abc import Iterator
from functools import partial

from .grid import COMMENT_MARKS, Grid, Row, UnclosedQuote

# A comma comes late because it may be a decimal mark.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_LINES_IN_A_CELL = 100
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|([^ \t]+)')


def text_grid(text: str, name: str) -> Grid:
    """Return the grid of a text whose lines end in line feeds."""
    return Grid(name, "line", _DELIMITERS, partial(_rows, text.split("\n")))


def _rows(lines: list[str], delimiter: str) -> Iterator[Row]:
    """Yield the rows, each with the line on which it starts."""
    done = 0
    for index, line in enumerate(lines):
        if index < done:
            continue
        if delimiter == " ":
            cells = _words(line)
        elif '"' in line:
            cells, count = _quoted(lines, index, delimiter)
            done = index + count
        else:
            cells = line.split(delimiter)
        yield index + 1, cells


def _words(line: str) -> list[str]:
    """Split at runs of spaces and tabs, up to a trailing comment."""
    if line.isascii() and '"' not in line and "#" not in line:
        return line.split()
    words: list[str] = []
    for quoted, bare in _WORD.findall(line):
        if bare == "#" and words:
            break
        words.append(bare or quoted.replace('""', '"'))
    return words


def _quoted(lines: list[str], index: int, delimiter: str) -> tuple[list[str], int]:
    """Return the cells of a row with quotes, and the number of lines that it takes."""
    line = lines[index]
    closed = line.count('"') % 2 == 0
    single = closed or line.lstrip().startswith(COMMENT_MARKS)
    stop = min(index + (1 if single else _LINES_IN_A_CELL), len(lines))
    source = (lines[i] + "\n" for i in range(index, stop))
    # Only an open quote needs strictness, lest it swallow the records that follow.
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=not single)
    try:
        return next(reader), reader.line_num
    except csv.Error:
        return UnclosedQuote(line.split(delimiter)), 1

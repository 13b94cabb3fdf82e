"""What the columns mean, from their headers or their count."""

import re
import unicodedata
from dataclasses import dataclass

from .grid import quote

_ROLES = {"x": "x", "y": "y", "z": "z", "t": "t", "time": "t", "sigma": "sigma", "σ": "sigma"}
_WITH_UNIT = re.compile(
    r"(.+?) ?(?:\((.*)\)|\[(.*)\]|(?:/|,| in ) ?(.+)|[_ ]([mck]?m|ft|s))", re.IGNORECASE
)
_SPELLINGS = {"meter": "m", "meters": "m", "metre": "m", "metres": "m", "feet": "ft"}


class ColumnError(Exception):
    """The columns do not make a table. The reader adds the file and the line."""


@dataclass(frozen=True)
class Columns:
    """The meaning of each column.

    Attributes:
        roles: The position of those among x, y, z, t, value and sigma that are to be read.
        labels: The position of every extra column.
    """

    roles: dict[str, int]
    labels: list[int]


def split_unit(header: str) -> tuple[str, str]:
    """Return the name in a header, in lower case, and its unit, which may be empty."""
    header = _tidy(header)
    match = _WITH_UNIT.fullmatch(header)
    if match is None:
        return header.casefold(), ""
    return match[1].casefold(), "".join(match.groups("")[1:]).strip()


def value_columns(headers: list[str], value: str | None) -> list[int]:
    """Return the columns that match the name of the value most closely."""
    if value is None:
        return [i for i, header in enumerate(headers) if split_unit(header)[0] == "value"]
    wanted, (name, unit) = _tidy(value), split_unit(value)
    parts = [split_unit(header) for header in headers]
    tests = (
        [_tidy(header) == wanted for header in headers],
        # Case first, to tell a temperature T from the time t.
        [
            n == wanted.casefold() and _tidy(h).startswith(wanted)
            for h, (n, _) in zip(headers, parts)
        ],
        [n == name and (not unit or _same_unit(u, unit)) for n, u in parts],
        [n == wanted.casefold() for n, _ in parts],
    )
    return next(([i for i, hit in enumerate(test) if hit] for test in tests if any(test)), [])


def named_columns(
    headers: list[str], units: list[str], value: str | None, need_sigma: bool | str
) -> Columns:
    """Return the meaning of columns that have headers.

    Args:
        headers: The headers as written.
        units: The cells of a row of units below them, if there is one.
        value: The user's name for the value column.
        need_sigma: Whether σ must come from the table, or the user's name for its column.
    """
    found = {"value": value_columns(headers, value)}
    for index, header in enumerate(headers):
        role = _ROLES.get(split_unit(header)[0])
        if role and index not in found["value"]:
            found.setdefault(role, []).append(index)
    known = {index for indices in found.values() for index in indices}
    if need_sigma is not True:
        found.pop("sigma", None)
    if isinstance(need_sigma, str) and (named := value_columns(headers, need_sigma)):
        found["sigma"], known = named, known | set(named)

    listed = ", ".join(quote(header) for header in headers[:20] if header)
    if not found["value"]:
        raise ColumnError(
            f"there is no column {value or 'value'!r} among {listed}. Pass value= with the name "
            "of the measured one."
        )
    if need_sigma and "sigma" not in found:
        raise ColumnError(
            f"there is no column {'sigma' if need_sigma is True else need_sigma!r} among {listed}. "
            "Pass sigma=: the standard deviation of the measurement error, or its column's name."
        )
    for role, indices in found.items():
        if len(indices) > 1:
            twins = " and ".join(f"{i + 1} ({quote(headers[i])})" for i in indices[:2])
            raise ColumnError(f"columns {twins} could both be {role}. Rename or delete one.")
    axes = "".join(axis for axis in "xyz" if axis in found)
    if axes not in ("x", "xy", "xyz"):
        raise ColumnError(
            f"the coordinates must be x, or x and y, or x, y and z, but the columns are {listed}. "
            "Name them after the axes of the mesh."
        )

    roles = {role: indices[0] for role, indices in found.items()}
    below = dict(enumerate(unit.strip().strip("()[]") for unit in units))
    unit_of = {role: split_unit(headers[i])[1] or below.get(i, "") for role, i in roles.items()}
    for first, second in [("x", "y"), ("x", "z"), ("y", "z"), ("value", "sigma")]:
        a, b = unit_of.get(first, ""), unit_of.get(second, "")
        relative = second == "sigma" and b == "%"
        if ((a and b) or relative) and not _same_unit(a, b):
            raise ColumnError(
                f"column {quote(headers[roles[first]])} is in {a or 'no stated unit'}, but "
                f"{quote(headers[roles[second]])} is in {b}. Units are not converted: give both "
                "in the same one."
            )
    return Columns(roles, [index for index in range(len(headers)) if index not in known])


def counted_columns(positions: range, value: str | None, need_sigma: bool | str) -> Columns:
    """Return the meaning of columns without headers: coordinates, value and perhaps σ."""
    for option, name in (("value", value), ("sigma", need_sigma)):
        if isinstance(name, str):
            raise ColumnError(
                f"there is no header in which to find {option}={name!r}. Add one, or leave "
                f"{option}= out to read the columns in order."
            )
    last = ["value", "sigma"] if need_sigma else ["value"]
    dimension = len(positions) - len(last)
    if not 1 <= dimension <= 3:
        raise ColumnError(
            f"there is no header, and {len(positions)} columns cannot be 1 to 3 coordinates "
            f"followed by {' and '.join(last)}. Add a header such as x,y,{','.join(last)}"
            + (", or pass sigma=." if need_sigma and dimension < 1 else ".")
        )
    return Columns(dict(zip([*"xyz"[:dimension], *last], positions)), [])


def _tidy(header: str) -> str:
    """Return a header with one spelling of each character and space."""
    return " ".join(unicodedata.normalize("NFKC", header).split())


def _same_unit(first: str, second: str) -> bool:
    """Return whether two units differ in spelling or case at most, as mPa and MPa do not."""
    if {first[:1], second[:1]} == {"m", "M"} and first[1:] == second[1:] != "":
        return first.lower() in _SPELLINGS
    a, b = (unit.casefold().replace(" ", "") for unit in (first, second))
    return _SPELLINGS.get(a, a) == _SPELLINGS.get(b, b)

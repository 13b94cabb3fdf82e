"""PETSc options under the package's prefix."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

PREFIX = "oneshot_"


def bare(name: str) -> str:
    """Return an option's name without dash and prefix."""
    return name.lstrip("-").removeprefix(PREFIX)


@contextmanager
def petsc_options(options: Mapping[str, Any], *, defaults: bool = False) -> Iterator[None]:
    """Set options for the length of a block; as `defaults`, only those that are not set."""
    database = PETSc.Options(PREFIX)
    given = {bare(name): value for name, value in options.items()}
    before = {name: database.getString(name) for name in given if database.hasName(name)}
    try:
        for name, value in given.items():
            if not (defaults and name in before):
                database[name] = value
        yield
    finally:
        for name in given:
            del database[name]
        for name, value in before.items():
            database[name] = value or None

"""A peer's error against time."""

import time
from collections.abc import Callable

import numpy as np

from ..launch import Figures
from ..store import Tikhonov


class Finished(Exception):
    """Leaves a peer's loop, at its target or at the end of its budget."""


class Trace:
    """A clock that starts now, and stands still while an error is measured.

    Args:
        reference: What errors are measured against; `None` in a warm-up.
        budget: The seconds that the peer may take.
        target: The error at which it is stopped.
    """

    def __init__(self, reference: Tikhonov | None, budget: float, target: float = 0.0) -> None:
        self._reference, self._budget, self._target = reference, budget, target
        self.points: list[Figures] = []
        self.hit_budget = False
        self._zero = time.perf_counter()

    def record(self, estimate: Callable[[], np.ndarray], last: bool = False) -> None:
        """Note the error of `estimate()`, a field in the grid's order; may raise `Finished`."""
        seconds = time.perf_counter() - self._zero
        error = self._reference.error(estimate()) if self._reference else np.inf
        self.points.append({"seconds": seconds, "error": error})
        self.hit_budget = seconds >= self._budget and error > self._target and not last
        if self.hit_budget or error <= self._target:
            raise Finished
        self._zero = time.perf_counter() - seconds

    def figures(self, version: str) -> Figures:
        """Return the last time and error, and all that came before."""
        ending = {"hit_budget": self.hit_budget, "version": version, "trace": self.points}
        return self.points[-1] | ending

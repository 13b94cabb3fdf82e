"""Time the package on all ranks."""

import gc
import resource
import time
from collections.abc import Callable
from statistics import median

from mpi4py import MPI

import dolfinx_oneshot as oneshot

from ..launch import Figures

_SHORT = 15.0  # seconds up to which a case is repeated


def peak_gib() -> float:
    """Return the largest peak RSS of any rank so far."""
    own = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return MPI.COMM_WORLD.allreduce(own, MPI.MAX)


def timed(solve: Callable[[], oneshot.Result]) -> Figures:
    """Return the figures of one solve, with the slowest rank's time."""
    gc.collect()
    before = peak_gib()  # This also lines the ranks up.
    started = time.perf_counter()
    result = solve()
    seconds = MPI.COMM_WORLD.allreduce(time.perf_counter() - started, MPI.MAX)
    return {
        "seconds": seconds,
        "gib": peak_gib(),
        "gib_before": before,
        "converged": bool(result.converged),
        "reason": result.reason,
        "steps": int(result.steps),
        "objective": float(result.objective),
        "misfit": float(result.misfit),
    }


def repeated(once: Callable[[], Figures], repeats: int) -> Figures:
    """Return the figures of the first run, with the median time if the case is short."""
    first = once()
    times = [first["seconds"]]
    if times[0] < _SHORT:
        times += [once()["seconds"] for _ in range(repeats - 1)]
    return first | {"seconds": median(times), "times": times}

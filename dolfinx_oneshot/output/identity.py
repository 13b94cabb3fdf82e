"""What a run was: its settings, its versions, and a fingerprint of its problem."""

import dataclasses
import platform
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from petsc4py import PETSc

from ..arrays import Array, sketch
from ..checks import floats
from ..discrete.layout import shared_digest
from ..errors import SolveError
from ..physics.agreement import stated
from ..physics.forward import Forward, Solution
from ..version import __version__


def describe(settings: Any) -> dict[str, Any]:
    """Return a state's or a method's settings as JSON values, leaving out those at their defaults.

    A setting that a later version adds thus does not outdate a checkpoint.
    """
    described: dict[str, Any] = {"name": type(settings).__name__}
    for field in dataclasses.fields(settings):
        value = getattr(settings, field.name)
        if isinstance(value, np.generic):
            value = value.item()
        if field.name == "initial_ensemble" and value is not None:
            value = [f"{x:.9g}" for x in sketch([floats(field.name, value)])[0]]
        elif callable(value):
            value = [f"{x:.9g}" for x in value(np.array([-1.0, 0.5, 2.0]))]
        elif value == field.default:
            continue
        elif isinstance(value, tuple):
            value = list(value)
        described[field.name] = (
            value if isinstance(value, int | float | str | list) else repr(value)
        )
    return described


def versions() -> dict[str, str]:
    """Return the versions of all that the numbers depend on."""
    return {
        "dolfinx_oneshot": __version__,
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": " ".join(MPI.Get_library_version().splitlines()[0].strip("\0").split()),
        "numpy": np.__version__,
        "python": platform.python_version(),
    }


def fingerprint(forward: Forward, first: Solution, settings: dict[str, Any]) -> dict[str, Any]:
    """Return what tells a problem from others, on any partition and in any process.

    Forms, meshes and priors are told by what they predict at the prior mean and at a probe
    near it. UFL's signatures would miss a changed coefficient, and change with the version.
    """
    unknowns, change = forward.unknowns, np.zeros(0)
    probe = unknowns.expand(unknowns.draw(0, "probe", np.arange(1)))[0]
    for size in (0.3, 0.03, 0.003):
        try:
            change = (
                forward.solve(first.u + size * probe, first.states).predictions - first.predictions
            )
            break
        except SolveError:
            continue
    arrays: Sequence[Array] = stated([model.experiment for model in forward.models])
    return {
        "settings": settings,
        "data": sketch(arrays),
        "models": sketch([first.predictions, change, np.array([unknowns.dimension])]),
    }


def partition(forward: Forward) -> int:
    """Return a hash of how the DOFs are numbered and spread over the ranks of a mesh."""
    keys = [model.equation.space.keys for model in forward.models]
    return shared_digest(forward.team.mesh, *keys, forward.unknowns.keys)

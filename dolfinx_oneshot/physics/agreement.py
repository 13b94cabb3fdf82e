"""Whether all ranks, or two runs, have been given the same problem."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from .. import compat
from ..arrays import Array, alike, sketch
from ..errors import InputError
from ..parallel import Team, together
from ..priors.base import Prior
from .checks import known_values
from .experiment import Experiment
from .forward import Forward

_UNSEEDED = (
    "Every rank runs the whole script and must build the same problem. Is a random generator "
    "unseeded? Use np.random.default_rng(0), or broadcast from rank 0."
)


def _require_same(comm: MPI.Intracomm, team: Team, named: dict[str, Sequence[Array]]) -> None:
    if team.comm.size == 1:
        return
    ours = {name: sketch(arrays) for name, arrays in named.items()}
    first = comm.bcast(ours)
    with together(team.comm):
        for name in first | ours:
            if not alike(first.get(name, []), ours.get(name, [])):
                raise InputError(f"{name} differ between ranks. {_UNSEEDED}")


def stated(experiments: Sequence[Experiment]) -> list[Array]:
    """Return the arrays of the experiments that do not depend on the partition."""
    arrays = [array for e in experiments for data in e.data for array in data.arrays()]
    arrays += [source.points for e in experiments for source in e.sources]
    return arrays + [getattr(e, "times", np.zeros(0)) for e in experiments]


def check_statement(
    team: Team, experiments: Sequence[Experiment], priors: Sequence[Prior], numbers: list[float]
) -> None:
    """Refuse data, meshes or priors that differ between ranks, before any is used."""
    settings = [np.asarray(value) for prior in priors for value in prior.settings().values()]
    _require_same(
        team.comm,
        team,
        {"The data": stated(experiments), "The priors' settings": [*settings, np.array(numbers)]},
    )
    spaces = [e.state.function_space for e in experiments]
    meshes = [
        a for V in spaces for a in (V.mesh.geometry.x, compat.cell_nodes(V.mesh), V.dofmap.list)
    ]
    _require_same(
        team.across,
        team,
        {"The meshes": meshes, "The priors": [a for p in priors for a in p.arrays()]},
    )


def check_values(forward: Forward, more: Sequence[Array] = ()) -> None:
    """Refuse coefficients or boundary values that differ between the groups."""
    if forward.team.groups > 1:
        values = []
        for model in forward.models:
            model.clock.set(model.shape[0] - 1)
            values += known_values(model)
        forward.team.agree()  # An `update` may have failed in one group.
        named = {
            "The coefficients, sources or boundary values": values,
            "The unknowns' values": more,
        }
        _require_same(forward.team.across, forward.team, named)


def check_call(team: Team, call: str) -> None:
    """Refuse arguments that differ between ranks."""
    calls = team.comm.allgather(call)
    if len(set(calls)) > 1:
        other = next(text for text in calls if text != calls[0])
        raise InputError(
            f"The arguments differ between ranks: {calls[0]} against {other}. {_UNSEEDED}"
        )

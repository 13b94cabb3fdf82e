"""Faults in a problem that would otherwise give a wrong answer in silence."""

import copy
from typing import Any

from mpi4py import MPI

import numpy as np

from ..arrays import Array
from ..discrete.forms import values_of
from ..errors import InputError, SolveError
from ..parallel import total
from .experiment import TransientExperiment
from .forward import Forward, Solution
from .model import Model


def check_unknowns(forward: Forward) -> None:
    """Refuse an unknown that no experiment uses, or uses for something else."""
    for unknown in forward.unknowns.each:
        for model in forward.models:
            for role in ("state", "dt", "time"):
                if getattr(model.experiment, role, None) is unknown.target:
                    raise InputError(
                        f"A prior names {unknown.name}, which is an experiment's {role}. Put the "
                        "prior on a coefficient of the form."
                    )
            if unknown.target is model.clock.previous and model.equations[0]:
                raise InputError(
                    f"A prior names {unknown.name}, but initial= sets that Function. Put the prior "
                    "on what initial= holds, or leave initial= out."
                )
        if not any(m.forms_with(unknown.target) or m.imposes(unknown) for m in forward.models):
            raise InputError(
                f"The unknown {unknown.name} does not appear in any form, boundary condition or "
                "source. Give the prior the very Function or Constant that is in the form."
            )
    states = [model.experiment.state for model in forward.models]
    for model in forward.models:
        previous = model.clock.previous
        if any(other is not model.experiment.state and model.forms_with(other) for other in states):
            raise InputError(
                "One experiment's form holds another's state, but experiments are solved apart. "
                "Write coupled fields as one experiment, with basix.ufl.mixed_element."
            )
        if previous is not None and len(model.forms_with(previous)) > 1:
            raise InputError(
                "A FormData form holds `previous`. Observe the state alone: its values at "
                "earlier times can be further rows of the data."
            )


def known_values(model: Model) -> list[Array]:
    """Return the values of all that an experiment holds besides its states and the unknowns."""
    experiment = model.experiment
    others: list[Any] = [experiment.state, *(u.target for u in model.unknowns.each)]
    others += [getattr(experiment, name, None) for name in ("previous", "dt", "time")]
    values = [values_of(item).copy() for item in model.inputs if all(item is not o for o in others)]
    strengths = [
        s.values().copy() for s in experiment.sources if all(s.strength is not o for o in others)
    ]
    return [*values, *strengths, model.equation.prescribed()]


def check_update(model: Model) -> None:
    """Refuse an `update` that depends on more than the time: derivatives cannot see into it."""
    experiment = model.experiment
    if not isinstance(experiment, TransientExperiment) or experiment.update is None:
        return
    moved = [experiment.state, experiment.previous, *(u.target for u in model.unknowns.each)]
    arrays = [values_of(item) for item in moved]
    saved, seen = copy.deepcopy(arrays), []
    for shift in (0.0, 0.1):
        for array, values in zip(arrays, saved):
            array[:] = values + shift * (1 + np.abs(values))
        try:
            model.clock.set(1)
        finally:
            for array, values in zip(arrays, saved):
                array[:] = values
        seen.append(np.concatenate(known_values(model)))
    if total(model.equation.layout.comm, not np.array_equal(seen[0], seen[1], equal_nan=True)):
        raise InputError(
            "update(t) depends on the state, on an unknown or on its earlier calls, which the "
            "inversion cannot follow. Write that dependence in F: keep further history in a "
            "mixed state, and impose such boundary values weakly."
        )


def first_solve(forward: Forward, u: Array, place: str) -> Solution:
    """Solve all experiments, or say why they cannot be solved."""
    try:
        solution = forward.solve(u)
        for model, state in zip(forward.models, solution.states):
            for level in sorted({0, len(state) - 1}):
                _check_regular(model, state, level)
    except SolveError as error:
        steps = any(m.shape[0] > 1 and not m.equation.linear for m in forward.models)
        first = "Does the solution blow up, or are the time steps too long? " if steps else ""
        raise InputError(
            f"The PDE cannot be solved at {place}: {error}. {first}Is a boundary condition "
            "missing, or does a pressure need pinning at one DOF? Does a coefficient vanish "
            "there? Then set the prior's mean=, or write it as exp(u). For a nonlinear form, put "
            "a first guess in the state. An iterative linear solver needs a tight tolerance."
        ) from None
    return solution


def _check_regular(model: Model, state: Array, level: int) -> None:
    """Rounding hides a zero pivot, but then refining a solution changes it as much again."""
    if (equation := model.equations[level]) is None:
        return
    with model.clock.running():
        model.clock.set(level)
        model.impose(level, state)
        jacobian = equation.jacobian.matrix()
    load = jacobian.local.diagonal() * (1.5 + np.sin(equation.layout.indices[: model.shape[1]]))
    load = np.sqrt(np.abs(load)) + np.sqrt(abs(jacobian)(np.ones(len(load)))) * (load == 0) * 1e-3
    solution = equation.solve(jacobian, load)
    change = equation.solve(jacobian, load - jacobian(solution))
    sizes = total(
        equation.layout.comm, [np.abs(x).max(initial=0) for x in (change, solution)], MPI.MAX
    )
    if not sizes[0] <= 1e-3 * sizes[1]:
        raise SolveError(f"its Jacobian is singular{model.clock.when(level)}")

"""One experiment as arrays. Its state is the stack of its time levels, shape (levels, DOFs)."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..arrays import Array
from ..discrete.context import Context
from ..discrete.forms import Compiler
from ..discrete.layout import Matrix
from ..discrete.symbolic import contains, inputs, is_affine
from ..errors import SolveError
from ..parallel import total
from ..priors.joint import Unknown, Unknowns
from . import newton
from .clock import Clock
from .equation import Equation
from .experiment import Experiment
from .linearisation import ByUnknowns, Level, Linearisation
from .observations import Observations


class Evaluation(NamedTuple):
    """Residuals, observations and the Jacobian's diagonals, with one member a row."""

    residuals: Array
    observations: Array
    diagonals: Array | None


class Model:
    """The residual, the observations and the forward solve of one experiment.

    Attributes:
        shape: The shape of a state on this rank.
        free: Which entries of a state are not prescribed.
        inputs: The Functions and Constants of the residual and the observed forms.
        affine_in_state: Whether residual and observations are affine in the state.
        affine: Whether they are affine in state and unknowns together.
    """

    def __init__(self, experiment: Experiment, unknowns: Unknowns, context: Context) -> None:
        self.experiment, self.unknowns, self._comm = experiment, unknowns, context.team.mesh
        options = experiment.form_compiler_options, experiment.jit_options, experiment.entity_maps
        self.equation = equation = Equation(experiment, Compiler(context, *options))
        self.clock = clock = Clock(experiment, self._comm)
        self.observations = Observations(experiment.data, equation, clock)
        self.shape = (len(clock.times), equation.layout.owned)
        context.reserve(
            (4 + 3 * clock.first * 2**equation.role.dimension) * np.prod(self.shape, dtype=float),
            f"{self.shape[0]:,} time levels of the state",
            "Take fewer steps, or spread the mesh over more ranks.",
        )
        self.free = np.tile(~equation.fixed, (self.shape[0], 1))
        self.free[: clock.first] = False
        states = [equation.state]
        if clock.previous is not None:
            equation.prepare(clock.previous, equation.layout)
            states.append(clock.previous)
        # In the form, `previous` is the level before, even if the initial state is unknown.
        self._in_form = [u for u in unknowns.each if u.target is not clock.previous]
        self._initial = [
            (u.values, Matrix(scipy.sparse.eye_array(self.shape[1], u.layout.size), u.layout))
            for u in unknowns.each
            if u.target is clock.previous
        ]
        self._prescribed = self._by_unknowns(equation.prescribed_by)
        self._loads = self._by_unknowns(equation.loads_by)
        self._forms = [equation.form, *self.observations.forms]
        self.inputs = [item for form in self._forms for item in inputs(form)]
        targets = [unknown.target for unknown in self._in_form]
        self.affine_in_state = all(is_affine(form, states) for form in self._forms)
        self.affine = all(is_affine(form, states + targets) for form in self._forms)

    def _by_unknowns(self, derivative: Any) -> ByUnknowns:
        found = [(unknown.values, derivative(unknown)) for unknown in self._in_form]
        return [(part, matrix) for part, matrix in found if matrix is not None]

    def imposes(self, unknown: Unknown | None = None) -> bool:
        """Return whether an unknown, or any, is a prescribed value or a point source."""
        parts = [part for part, _ in self._initial + self._prescribed + self._loads]
        return any(unknown is None or part is unknown.values for part in parts)

    def forms_with(self, item: Any) -> list[Any]:
        """Return those of the residual and the observed forms that hold a Function or Constant."""
        return [form for form in self._forms if contains(form, item)]

    def prepare_derivatives(self) -> None:
        """Compile the derivatives by the unknowns. All ranks call this together."""
        for unknown in self._in_form:
            self.equation.prepare(unknown.target, unknown.layout)
            self.observations.prepare(unknown.target, unknown.layout)

    def _levels(self) -> Iterator[int]:
        for k in range(self.shape[0]):
            self.clock.set(k, update=k > 0 or bool(self.observations.forms))
            yield k

    def _impose(self, k: int, p: Array) -> None:
        """Write a level's prescribed values into a state, and load it and the level before."""
        equation, previous = self.equation, self.clock.previous
        if previous is not None and k == 0:
            p[0] = previous.x.array[: self.shape[1]]
        else:
            np.copyto(p[k], equation.prescribed(), where=equation.fixed)
        if previous is not None and k:
            equation.load(p[k - 1], previous)
        equation.load(p[k])

    def solve(self, u: Array, guess: Array | None = None) -> tuple[Array, Array]:
        """Return the state that solves the PDE, and its observations.

        Args:
            u: The unknowns.
            guess: A first guess for nonlinear forms; by default the level before, or the
                values in the user's Function.
        """
        equation, p, seen = self.equation, np.zeros(self.shape), np.zeros(self.observations.count)
        given = equation.state.x.array[: self.shape[1]].copy()
        self.unknowns.set(u)
        with self.clock.running():
            for k in self._levels():
                self._impose(k, p)
                if k >= self.clock.first:
                    plain = p[k - 1] if k else 0 * given
                    start = guess[k] if guess is not None else plain if k else given
                    try:
                        p[k] = newton.solve(equation, start)
                    except SolveError:
                        if equation.linear or start is plain:
                            raise
                        p[k] = newton.solve(equation, plain)
                self.observations.add(k, seen)
        return p, total(self._comm, seen)

    def evaluate(self, us: Array, ps: Array, diagonals: bool = False) -> Evaluation:
        """Assemble each member's residual, writing the prescribed values into its state."""
        residuals, seen = np.zeros(ps.shape), np.zeros((len(us), self.observations.count))
        sizes = np.zeros(ps.shape) if diagonals else None
        with self.clock.running():
            for k in self._levels():
                for j, u in enumerate(us):
                    self.unknowns.set(u)
                    self._impose(k, ps[j])
                    self.observations.add(k, seen[j])
                    if k >= self.clock.first:
                        residuals[j, k] = self.equation.residual()
                        if sizes is not None:
                            sizes[j, k] = self.equation.diagonal()
        return Evaluation(residuals, total(self._comm, seen), sizes)

    def linearise(
        self, u: Array, p: Array, *, by_unknowns: bool = False, lasting: bool = False
    ) -> Linearisation:
        """Assemble the derivatives at a state.

        Args:
            u: The unknowns.
            p: The state.
            by_unknowns: Whether to differentiate the forms by the unknowns too. Prescribed
                values and point sources, which are copies of unknowns, always count.
            lasting: Whether to keep the factorisations when the unknowns change.
        """
        equation, observations, levels, p = self.equation, self.observations, [], p.copy()
        self.unknowns.set(u)
        with self.clock.running():
            for k in self._levels():
                self._impose(k, p)
                level = Level(observations.rows(k), prescribed=self._initial)
                level.observed = observations.derivative(k, equation.state, equation.layout)
                if k >= self.clock.first:
                    level.jacobian, level.prescribed = equation.jacobian.matrix(), self._prescribed
                    level.by_previous = equation.derivative(self.clock.previous)
                    level.by_unknowns = list(self._loads)
                    if by_unknowns:
                        level.by_unknowns += self._by_unknowns(
                            lambda u: equation.derivative(u.target)
                        )
                if by_unknowns:
                    level.observed_directly = self._by_unknowns(
                        lambda u, k=k: observations.derivative(k, u.target, u.layout)
                    )
                levels.append(level)
        return Linearisation(equation, levels, observations.count, len(u), lasting)

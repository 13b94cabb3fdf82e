"""One experiment's rows of G(v): its residual, measured so that λ needs no tuning."""

from functools import cached_property
from itertools import groupby

import numpy as np

from ..arrays import Array, rms, slices
from ..discrete.layout import Matrix
from ..discrete.spaces import bounds
from ..discrete.symbolic import contains
from ..noise import normal
from ..parallel import total
from ..physics.forward import Forward, Solution


class Residual:
    """Residual and observations of one experiment, for states p₀ + δp.

    p₀ is the solution at the prior mean, and A₀ the Jacobian there. Without a model variance,
    the residual M is measured as the state error e = A₀⁻¹M, by the mean of
    (e² + (diameter/2π)²|∇e|²)/σ². Each component has its own σ, in proportion to how it
    responds to a few prior draws, so λ is a pure number.

    Args:
        forward: All experiments.
        first: Their solution at the prior mean.
        index: Which experiment.
        shapes: The modes of the unknowns.
        variance: The paper's c in Γ̂ = c·I, or `None`.
        rescale: Whether to undo what the unknowns do to the Jacobian's diagonal. Where they
            scale the operator, M would else vanish with the coefficient, whatever the state.
        lift: Whether p₀ follows unknown prescribed values and point sources, linearly. A
            network cannot make their kinks.

    Attributes:
        size: For each DOF, about how far the state will move.
        first_penalty: A λ at which the residual weighs about as much as the data.
    """

    def __init__(
        self,
        forward: Forward,
        first: Solution,
        index: int,
        shapes: Array,
        variance: float | None,
        rescale: bool,
        lift: bool,
    ) -> None:
        self.model = model = forward.models[index]
        self.origin, self._mean, self._shapes = first.states[index], first.u, shapes
        self._variance, self._comm, self._team = variance, forward.team.mesh, forward.team
        equation = model.equation
        scaled = any(contains(equation.jacobian.ufl, u.target) for u in forward.unknowns.each)
        self._rescale = rescale and scaled and variance is None
        if self._rescale:
            equation.prepare_diagonal()
        self.mass, self.stiffness = (
            equation.space.mass(equation.compiler),
            equation.space.stiffness(equation.compiler),
        )
        self._linear = model.linearise(first.u, self.origin, lasting=True)
        self._base = model.evaluate(first.u[None], self.origin[None].copy(), self._rescale)
        self._lift = self._linear.respond(shapes) if lift and model.imposes() else None
        self._calibrate(forward, first, forward.rows[index])

    def _calibrate(self, forward: Forward, first: Solution, rows: slice) -> None:
        """Take all scales from the response to four small draws from the prior."""
        model = self.model
        draws = 1e-4 * normal(0, "scales", np.arange(4), np.arange(len(self._shapes)))
        states = np.tile(self.origin, (len(draws), 1, 1))
        moved = model.evaluate(self._mean + draws @ self._shapes, states)
        sources = np.nan_to_num(self._base.residuals - moved.residuals, posinf=0, neginf=0)
        change = self._linear.respond(sources=sources)
        seen = np.zeros((len(draws) + 1, forward.count))
        seen[:-1, rows] = np.nan_to_num(moved.observations - self._base.observations)
        seen[:-1, rows] += self._linear.push(sources=sources)
        seen[-1, rows] = (first.predictions - forward.data)[rows]
        seen = forward.whiten(seen)[:, rows]
        sigma = self._noise_levels(change + states - self.origin, rms(seen[:-1]))
        self.size = sigma * max(rms(seen[-1]), 1.0)
        self._norm = self._error_norm(sigma)
        self.first_penalty = max(100.0, 2.0 * forward.count)
        if self._variance is not None:
            levels = change.reshape(len(draws) * model.shape[0], model.shape[1])
            sizes = np.vdot(levels, self._norm(levels)), np.vdot(sources, sources) / self._variance
            as_error, raw = total(self._comm, sizes)
            self.first_penalty *= as_error / raw if raw > 0 else 1.0

    def _noise_levels(self, changes: Array, response: float) -> Array:
        """Return each DOF's σ, given changes of the state that move the data by `response` σ."""
        space = self.model.equation.space
        squares = (changes**2).mean(axis=(0, 1))
        sums = [np.bincount(space.components, w, space.component_count) for w in (squares, None)]
        sizes = np.sqrt(np.divide(*total(self._comm, np.array(sums, dtype=float))))
        if response > 0 and sizes.any():
            sigma = np.where(sizes > 0, sizes, sizes.max()) / response
        else:  # The prior mean is a flat spot; the data's own noise is the only scale there is.
            sigma = np.full(len(sizes), np.median(self.model.observations.sets[0].sigma))
        # A vector's entry that hardly moves must not be held too tightly.
        for entries in slices(part.space.dofmap.index_map_bs for part in space.parts):
            sigma[entries] = np.maximum(sigma[entries], 1e-2 * sigma[entries].max())
        return sigma[space.components]

    def _error_norm(self, sigma: Array) -> Matrix:
        """Return the matrix that measures a state error."""
        model, space, mass = self.model, self.model.equation.space, self.mass.local
        count, (low, high) = space.component_count, bounds(space.mesh)
        # Where DOFs are not values, the mass matrix does not add up to the volume.
        shares = mass.data if space.pointwise else mass.diagonal()
        volume = total(self._comm, shares.sum()) / count
        weights = sigma**-2 / (volume * model.shape[0] * count)
        # A multiplier such as a pressure, which has no diagonal, is only as smooth as a gradient.
        diagonal = np.abs(model.equation.diagonal()) * model.free[-1]
        smooth = total(self._comm, np.bincount(space.components, diagonal, count)) > 0
        reach = smooth[space.components] * np.sum((high - low) ** 2) / (2 * np.pi) ** 2
        weights, reach = (np.repeat(x, np.diff(mass.indptr)) for x in (weights, reach))
        return self.mass.with_values(weights * (mass.data + reach * self.stiffness.local.data))

    def states(self, coefficients: Array, changes: Array) -> Array:
        """Return the stack of states; their prescribed values are left to the model."""
        states = self.origin + changes * self.model.free
        if self._lift is not None:
            states += np.tensordot(coefficients, self._lift, 1)
        return states

    @cached_property
    def _by_modes(self) -> tuple[Array, Array]:
        """What each mode adds to the residual and to the observations of an affine model."""
        count = len(self._shapes)
        states = self.states(np.eye(count), np.zeros((count, *self.model.shape)))
        moved = self.model.evaluate(self._mean + self._shapes, states)
        return moved.residuals - self._base.residuals, moved.observations - self._base.observations

    def evaluate(self, coefficients: Array, changes: Array) -> tuple[Array, Array]:
        """Return each member's measured residual, flat, and its observations."""
        if self.model.affine:
            residuals, seen = self._linear.apply(changes * self.model.free)
            residuals += self._base.residuals + np.tensordot(coefficients, self._by_modes[0], 1)
            seen += self._base.observations + coefficients @ self._by_modes[1]
        else:
            residuals, seen = self._assemble(coefficients, self.states(coefficients, changes))
        if self._variance is None:
            residuals = self._linear.respond(sources=residuals)
        return residuals.reshape(len(changes), self.origin.size), seen

    def _assemble(self, coefficients: Array, states: Array) -> tuple[Array, Array]:
        model = self.model
        # Members with the same unknowns share one matrix, if the form is affine in the state.
        runs = [
            list(run) for _, run in groupby(range(len(states)), lambda j: coefficients[j].tobytes())
        ]
        runs = [run for run in runs if len(run) > 4 and model.affine_in_state]
        alone = np.setdiff1d(np.arange(len(states)), [j for run in runs for j in run[:-1]])
        us, moved = self._mean + coefficients[alone] @ self._shapes, states[alone]
        found = model.evaluate(us, moved, self._rescale)
        residuals, seen = np.empty(states.shape), np.empty((len(states), model.observations.count))
        scale = np.ones((len(alone), 1, 1))
        if found.diagonals is not None:
            scale = self._base.diagonals / found.diagonals
            scale[~((scale > 0) & np.isfinite(scale))] = 1
        residuals[alone], seen[alone] = scale * found.residuals, found.observations
        for run in runs:
            at, others = np.searchsorted(alone, run[-1]), slice(run[0], run[-1])
            more, more_seen = model.linearise(us[at], moved[at]).apply(
                states[others] - states[run[-1]]
            )
            residuals[others] = residuals[run[-1]] + scale[at] * more
            seen[others] = seen[run[-1]] + more_seen
        return residuals, seen

    def weigh(self, block: Array) -> Array:
        """Apply Γ̂⁻¹ to measured residuals."""
        if self._variance is not None:
            return block / self._variance
        levels, dofs = self.model.shape
        return self._norm(block.reshape(len(block) * levels, dofs)).reshape(block.shape)

    def pull(
        self, coefficients: Array, change: Array, by_residual: Array, by_seen: Array
    ) -> tuple[Array, Array]:
        """Return the gradients by the coefficients and by δp of one member's weighted rows."""
        model, multipliers = self.model, by_residual.reshape(1, *self.model.shape)
        if self._variance is None:
            loads, multipliers = -multipliers, np.zeros(multipliers.shape)
            self._linear.pull(np.zeros((1, len(by_seen))), loads=loads, out=multipliers)
        state, by_state = (
            self.states(coefficients[None], change[None])[0],
            np.zeros(multipliers.shape),
        )
        linear = model.linearise(self._mean + coefficients @ self._shapes, state, by_unknowns=True)
        by_modes = (
            self._shapes @ linear.pull(by_seen[None], multipliers=multipliers, out=by_state)[0]
        )
        if self._lift is not None:
            by_modes += np.tensordot(self._lift, by_state[0], 2)
        return total(self._comm, by_modes), by_state[0]

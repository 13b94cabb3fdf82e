"""All that is shown of a result, gathered once for the files and the picture."""

from dataclasses import dataclass
from itertools import zip_longest

import numpy as np
from dolfinx import fem

from ..arrays import Array
from ..discrete.spaces import Space
from ..physics.forward import Forward
from ..states.base import Estimate
from .fields import Field, fields_of, support
from .posterior import Posterior
from .scalars import Scalars, scalars


@dataclass(frozen=True)
class Report:
    """A result, ready to be shown.

    Attributes:
        unknowns: Each part of each unknown field, with its standard deviation if known.
        scalars: The Constants, and the coefficients of basis Functions.
        states: The fields of each experiment's state.
        predictions: Those of the real forward solve, or NaN if it failed.
    """

    forward: Forward
    unknowns: list[tuple[Field, Field | None]]
    scalars: Scalars
    states: list[Field]
    predictions: Array
    history: list[dict[str, float]]
    lines: list[str]

    @classmethod
    def of(
        cls,
        forward: Forward,
        estimate: Estimate,
        posterior: Posterior | None,
        history: list[dict[str, float]],
        lines: list[str],
    ) -> "Report":
        """Gather a report. A field is blank wherever no experiment feels it."""
        unknowns: list[tuple[Field, Field | None]] = []
        states = []
        for unknown in forward.unknowns.each:
            if isinstance(unknown.target, fem.Constant):
                continue
            space, felt = Space(unknown.target.function_space), support(forward, unknown)
            blank = 0.0 if felt is None else np.where(felt, 0.0, np.nan)
            fields = fields_of(unknown.name, space, (estimate.u[unknown.values] + blank)[None])
            spreads = []
            if posterior:
                std = posterior.std(unknown) + blank
                spreads = fields_of(f"{unknown.name}_std", space, std[None])
            unknowns += zip_longest(fields, spreads)
        taken = [unknown.name for unknown in forward.unknowns.each]
        for index, (model, levels) in enumerate(zip(forward.models, estimate.states)):
            name = model.experiment.state.name
            name = "state" if name == "f" else f"{name}_state" if name in taken else name
            name += f"_experiment_{index}" if len(forward.models) > 1 else ""
            states += fields_of(name, model.equation.space, levels, model)
        predictions = (
            estimate.solution.predictions if estimate.solution else np.full(forward.count, np.nan)
        )
        numbers = scalars(forward, estimate, posterior)
        return cls(forward, unknowns, numbers, states, predictions, history, lines)

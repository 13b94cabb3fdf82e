"""All that is shown of a result, gathered once for the files and the picture."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from ..arrays import Array
from ..discrete.spaces import Space
from ..physics.forward import Forward
from ..states.base import Estimate
from .fields import Field, as_function, fields_of, support


@dataclass(frozen=True)
class Report:
    """A result, ready to be shown.

    Attributes:
        unknowns: Each part of each unknown field, with its standard deviation if known.
        constants: Each unknown Constant's `estimate` and `std`, by name.
        states: The fields of each experiment's state.
        predictions: Those of the real forward solve, or NaN if it failed.
    """

    forward: Forward
    unknowns: list[tuple[Field, Field | None]]
    constants: dict[str, dict[str, Any]]
    states: list[Field]
    predictions: Array
    history: list[dict[str, float]]
    lines: list[str]

    @classmethod
    def of(
        cls,
        forward: Forward,
        estimate: Estimate,
        stds: list[Array] | None,
        history: list[dict[str, float]],
        lines: list[str],
    ) -> "Report":
        """Gather a report. A field is blank wherever no experiment feels it."""
        unknowns: list[tuple[Field, Field | None]] = []
        constants, states = {}, []
        for index, unknown in enumerate(forward.unknowns.each):
            named = {"estimate": estimate.u[unknown.values]} | (
                {"std": stds[index]} if stds else {}
            )
            if isinstance(unknown.target, fem.Constant):
                constants[unknown.name] = {
                    k: as_function(unknown, v, k).tolist() for k, v in named.items()
                }
                continue
            space, felt = Space(unknown.target.function_space), support(forward, unknown)
            found = [
                fields_of(
                    name, space, (values if felt is None else np.where(felt, values, np.nan))[None]
                )
                for name, values in zip((unknown.name, f"{unknown.name}_std"), named.values())
            ]
            unknowns += [(field, found[1][i] if stds else None) for i, field in enumerate(found[0])]
        taken = [unknown.name for unknown in forward.unknowns.each]
        for index, (model, levels) in enumerate(zip(forward.models, estimate.states)):
            name = model.experiment.state.name
            name = "state" if name == "f" else f"{name}_state" if name in taken else name
            name += f"_experiment_{index}" if len(forward.models) > 1 else ""
            states += fields_of(name, model.equation.space, levels, model)
        predictions = (
            estimate.solution.predictions if estimate.solution else np.full(forward.count, np.nan)
        )
        return cls(forward, unknowns, constants, states, predictions, history, lines)

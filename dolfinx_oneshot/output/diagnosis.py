"""How far to trust a result, in plain words."""

import numpy as np
from scipy.special import chdtri, ndtri

from ..arrays import Array
from ..physics.forward import Forward
from ..states.base import Estimate
from .posterior import Posterior


def outliers(deviations: Array) -> Array:
    """Return the observations that miss by more than noise, and more than the others, explains."""
    typical = max(1.0, 1.4826 * float(np.median(np.abs(deviations))))
    limit = max(3.0, -ndtri(0.01 / (2 * len(deviations))))  # A false alarm in one fit of 100.
    found = np.flatnonzero(np.abs(deviations) > limit * typical)
    return found[np.argsort(-np.abs(deviations[found]))]


def deviations(forward: Forward, predictions: Array) -> Array:
    """Return each (prediction − value)/σ, whatever the correlations."""
    return (predictions - forward.data) / np.concatenate([each.sigma for _, each in forward.sets])


def _place(forward: Forward, index: int) -> str:
    rows, each = next(found for found in forward.sets if index < found[0].stop)
    place = each.data.where(int(each.kept[index - rows.start] // each.width))
    return place if len(forward.sets) == 1 else f"observation {index}, {place}"


def diagnose(forward: Forward, estimate: Estimate, posterior: Posterior | None) -> list[str]:
    """Return what a careful user would want to be told."""
    if estimate.solution is None:
        return ["The PDE cannot be solved at the estimate."]
    check, count, network = estimate.check, forward.count, not estimate.exact
    fitted = float(np.sum(posterior.values / (1 + posterior.values))) if posterior else 0.0
    spare = max(count - fitted, 1e-9)  # What the fit has used up cannot show the noise.
    if check.misfit > 1.25 and count * check.misfit**2 > chdtri(count, 1e-3):
        notes = [
            f"The fit is far worse than σ implies: it misses by {check.misfit:.3g} σ. The noise is "
            "larger than stated, the prior too narrow, or the model lacks something; the error "
            "bars are too small."
        ]
    elif count * check.misfit**2 < min(0.3 * spare, chdtri(spare, 1 - 1e-3)) and spare > 1:
        notes = [
            f"The fit is far better than σ implies: it misses by {check.misfit:.2g} σ. The noise "
            "is smaller than stated, or the data are simulated without it."
        ]
    else:
        notes = [f"The fit agrees with the stated noise: it misses by {check.misfit:.2g} σ."]
    missed = deviations(forward, estimate.solution.predictions)
    if len(found := outliers(missed)):
        named = "; ".join(f"{_place(forward, i)} ({abs(missed[i]):.1f} σ)" for i in found[:5])
        notes.append(
            f"{len(found)} outlier(s): {named}{'; more in fit.csv' if len(found) > 5 else ''}."
        )
    if network and check.model_error >= 0.3:
        notes.append(
            f"The network is too small for the state, or not fully trained: it is "
            f"{check.model_error:.2g} σ off the solved state at the sensors. Widen its layers, or "
            "use FiniteElement()."
        )
    if posterior is not None:
        notes.append(
            f"The data inform {(posterior.values > 1).sum()} of {forward.unknowns.dimension:,} "
            "directions more than the prior does; along the rest, the prior decides."
        )
        if posterior.distance > 1:
            cause = (
                "The network is too small, or it has too few prior modes"
                if network
                else "The method stopped early, or it has too few prior modes"
            )
            notes.append(
                f"The estimate is {posterior.distance:.2g} standard deviations from the minimiser. "
                f"{cause}; the default state and method have no such limit."
            )
    return notes

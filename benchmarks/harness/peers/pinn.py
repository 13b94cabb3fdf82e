"""DeepXDE: a PINN for p and one for u, trained by Adam and then L-BFGS.

Its loss is the yardstick's objective plus a penalty on the strong residual. The prior's term is
∫(τu − Δu)²/2β for a u with no normal derivative, which cosines of the inputs enforce.
"""

import os
from contextlib import suppress

os.environ["DDE_BACKEND"] = "pytorch"

import deepxde as dde
import numpy as np
import torch

from ..launch import Figures
from ..settings import BETA, SEED, SIGMA, SOURCE, TAU
from ..store import Measurements, Tikhonov
from .trace import Finished, Trace

_LAYERS = [2, 20, 20, 20, 1]
_POINTS = 400  # of collocation
_ADAM_STEPS = 500
_STRIDE = 50  # iterations between two measurements of the error


class _Fields(dde.nn.NN):
    """(p, u) at points, each with its boundary condition built in."""

    def __init__(self) -> None:
        super().__init__()
        self.p, self.u = (dde.nn.FNN(_LAYERS, "tanh", "Glorot normal") for _ in range(2))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        bubble = 16 * (x * (1 - x))[:, :1] * (x * (1 - x))[:, 1:]
        self._fields = [bubble * self.p(2 * x - 1), self.u(torch.cos(torch.pi * x))]
        return torch.cat(self._fields, dim=1)

    def residuals(self, x: torch.Tensor, _joined: torch.Tensor) -> list[torch.Tensor]:
        """Return the residuals of the PDE and of the prior, at the points last seen.

        A derivative of the joined output would pass through both networks, at twice the cost.
        """
        slopes, laplacians = [], []
        for field in self._fields:
            slopes.append([dde.grad.jacobian(field, x, j=axis) for axis in range(2)])
            laplacians.append(sum(dde.grad.jacobian(slopes[-1][j], x, j=j) for j in range(2)))
        u, drift = self._fields[1], sum(dp * du for dp, du in zip(*slopes))
        return [torch.exp(u) * (laplacians[0] + drift) + SOURCE, TAU * u - laplacians[1]]


class _Watch(dde.callbacks.Callback):
    def __init__(self, trace: Trace, x: np.ndarray) -> None:
        super().__init__()
        self._trace, self._x, self._last = trace, x, 0

    def on_epoch_end(self) -> None:
        if self.model.train_state.step >= self._last + _STRIDE:
            self._last = self.model.train_state.step
            self._trace.record(lambda: self.model.predict(self._x)[:, 1])


def _model(data: Measurements) -> dde.Model:
    observed = dde.icbc.PointSetBC(data.points, data.values[:, None], component=0)
    square, fields = dde.geometry.Rectangle([0, 0], [1, 1]), _Fields()
    return dde.Model(dde.data.PDE(square, fields.residuals, [observed], num_domain=_POINTS), fields)


def measure(cells: int, budget: float, penalty: float = 10.0) -> Figures:
    """Train until the budget is spent. `penalty` weighs the PDE's mean squared residual."""
    torch.set_num_threads(1)
    dde.config.set_default_float("float64")  # L-BFGS stops early in single precision.
    dde.config.set_random_seed(SEED)
    dde.optimizers.set_LBFGS_options(ftol=0, gtol=0, maxiter=10**6)
    dde.optimizers.LBFGS_options.update(iter_per_step=_STRIDE, fun_per_step=2 * _STRIDE)
    data, reference = Measurements.load(cells), Tikhonov(cells)
    weights = [penalty, 1 / (2 * BETA), len(data.values) / (2 * SIGMA**2)]

    warm = _model(data)  # PyTorch loads much of itself at the first step.
    warm.compile("adam", lr=1e-3)
    warm.train(iterations=2)

    trace = Trace(reference, budget)
    model, watch = _model(data), _Watch(trace, reference.x)
    with suppress(Finished):
        model.compile("adam", lr=3e-3, loss_weights=weights)
        model.train(iterations=_ADAM_STEPS, callbacks=[watch])
        model.compile("L-BFGS", loss_weights=weights)
        model.train(callbacks=[watch])
    return trace.figures(f"DeepXDE {dde.__version__}, PyTorch {torch.__version__}")

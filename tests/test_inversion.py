"""The default solver on −∇·(eᵘ∇p) = f, against a Tikhonov solution computed by hand."""

import numpy as np
import pytest
import reference
import ufl
from problems import Darcy

import dolfinx_oneshot as oneshot


@pytest.mark.parametrize(
    "variant", [{}, {"si": True}, {"sealed": True}], ids=["plain", "si", "sealed"]
)
def test_defaults_need_no_tuning(variant):
    darcy = Darcy(32, 50, **variant)
    assert darcy.problem.solve(progress=False).model_error < 1e-6
    assert darcy.error() < 1e-3
    assert 1e-6 < darcy.problem.solve(state=oneshot.Network(), progress=False).model_error < 1
    assert darcy.error() < 5e-2


def test_estimate_does_not_depend_on_the_units():
    plain, si = Darcy(sealed=True), Darcy(sealed=True, si=True)
    for darcy in (plain, si):
        darcy.problem.solve(progress=False)
    assert si.u.x.array == pytest.approx(plain.u.x.array, abs=1e-7)


@pytest.mark.parametrize(
    ("sensors", "members"), [(30, 1), (30, 8), (30, 500), (400, None), (400, 20)]
)
def test_estimate_does_not_depend_on_the_number_of_aimed_members(sensors, members):
    darcy = Darcy(18, sensors)
    darcy.problem.solve(method=oneshot.EKI(ensemble_size=members), progress=False)
    assert darcy.error() < 1e-3


def test_derivative_free_methods_never_differentiate_by_the_unknown(monkeypatch):
    darcy, derivative = Darcy(8), ufl.derivative

    def guarded(form, by, *arguments):
        assert by is not darcy.u
        return derivative(form, by, *arguments)

    monkeypatch.setattr(ufl, "derivative", guarded)
    darcy.problem.solve(method=oneshot.EKI(derivative_free=True), progress=False)
    assert darcy.error() < 1e-3
    darcy.problem.solve(state=oneshot.Network(), progress=False)
    assert darcy.error() < 5e-2
    with pytest.raises(AssertionError):
        darcy.problem.solve(progress=False)


def test_more_modes_bring_the_derivative_free_estimate_closer():
    darcy, errors = Darcy(20), []
    for modes in (20, 100, 441):
        darcy.problem.solve(
            method=oneshot.EKI(derivative_free=True, ensemble_size=modes), progress=False
        )
        errors.append(darcy.error())
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 1e-3


def test_network_trains_with_fewer_members_than_weights():
    darcy = Darcy(6, 12)
    darcy.problem.solve(
        state=oneshot.Network((6,)), method=oneshot.EKI(ensemble_size=40), progress=False
    )
    assert darcy.error() < 5e-2


def test_figures_come_from_a_real_forward_solve():
    darcy = Darcy(8)
    result = darcy.problem.solve(
        state=oneshot.Network((4,)), progress=False, raise_on_failure=False
    )
    u, sigma = darcy.u.x.array, darcy.sigma
    one_shot, xi = darcy.observer @ darcy.p.x.array, np.linalg.solve(darcy.modes, u)
    reference.solve_with_dolfinx(darcy.F, darcy.p, darcy.bcs)()
    solved = darcy.observer @ darcy.p.x.array
    misfits = (solved - darcy.values) / sigma
    assert result.objective == pytest.approx((misfits @ misfits + xi @ xi) / 2)
    assert result.misfit == pytest.approx(np.sqrt(np.mean(misfits**2)))
    gap = (one_shot - solved) / sigma
    assert result.model_error == pytest.approx(np.sqrt(np.mean(gap**2)))


def test_petsc_options_reach_the_ts(mpirun):
    output = mpirun(
        2,
        """
        from problems import Darcy
        result = Darcy().problem.solve(raise_on_failure=False, progress=False)
        assert (result.steps, result.converged) == (2, False) and "max_steps" in result.reason
        """,
        env={"PETSC_OPTIONS": "-oneshot_ts_monitor -oneshot_ts_max_steps 2 -oneshot_ts_view"},
    )
    assert [line.split()[0] for line in output.splitlines() if " TS dt " in line] == ["0", "1", "2"]
    assert "TS Object: (oneshot_) 2 MPI processes" in output
    assert "type: python" in output


def test_options_of_one_call_do_not_outlast_it():
    problem = Darcy(6).problem
    with pytest.raises(oneshot.ConvergenceError, match="limit of 1 steps") as caught:
        problem.solve(petsc_options={"ts_max_steps": 1}, progress=False)
    assert problem.solve(progress=False).objective < caught.value.result.objective

"""No hang and no silent wrong answer."""

import re

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from problems import Darcy, Heat, Source, on_boundary

import dolfinx_oneshot as oneshot
from dolfinx_oneshot import EKI, Experiment, InverseProblem, MaternPrior, Network, PointData
from dolfinx_oneshot.discrete import solvers
from dolfinx_oneshot.errors import SolveError


def solve(d, *, F=None, bcs=None, data=None, prior=None, **options):
    experiment = Experiment(F or d.F, d.p, bcs=d.bcs if bcs is None else bcs, data=data or d.data)
    return InverseProblem(experiment, prior or d.prior).solve(progress=False, **options)


def other_space_bc(d):
    return fem.dirichletbc(0.0, on_boundary(d.V), fem.functionspace(d.V.mesh, ("Lagrange", 1)))


FAULTS = {
    r"row 1: the point \(1.5, 0.5\) lies outside the mesh": lambda d: solve(
        d, data=PointData([[0.5, 0.5], [1.5, 0.5]], [1, 1], sigma=1)
    ),
    "So do all 30 points. Are .* same units": lambda d: solve(
        d, data=PointData(1000 * d.points, d.values, sigma=1)
    ),
    "1 coordinates, but the mesh has 2": lambda d: solve(
        d, data=PointData(d.points[:, 0], d.values, sigma=1)
    ),
    "3 coordinates, but the mesh has 2": lambda d: solve(
        d, data=PointData([[0.5, 0.5, 2]], [1], sigma=1)
    ),
    "Transpose": lambda d: PointData(d.points.T, d.values, sigma=1),
    r"values must have shape \(30,\)": lambda d: PointData(d.points, d.values[1:], sigma=1),
    "state has 1 value": lambda d: solve(d, data=PointData(d.points, d.points, sigma=1)),
    "sigma must be positive and finite, got 0": lambda d: PointData(d.points, d.values, sigma=0),
    "row 2: sigma must be positive": lambda d: PointData([1, 2, 3], [1, 2, 3], sigma=[1, 1, -1]),
    "goes in covariance=": lambda d: PointData(d.points, d.values, sigma=np.eye(30)),
    "positive definite": lambda d: PointData([1, 2], [1, 2], covariance=np.ones((2, 2))),
    "infinite": lambda d: PointData([1, 2], [1, np.inf], sigma=1),
    "all values are missing": lambda d: PointData([1], [np.nan], sigma=1),
    "either as sigma=": lambda d: solve(d, data=PointData(d.points, None)),
    "NaN or infinity. Does the form overflow": lambda d: solve(
        d, prior=MaternPrior(d.u, sigma=1, length=1, mean=1000)
    ),
    "no values yet": lambda d: solve(d, data=PointData(d.points, None, sigma=1)),
    "bilinear": lambda d: solve(d, F=ufl.derivative(d.F, d.p)),
    "mixed_element": lambda d: solve(d, F=[d.F, d.F]),
    "does not contain the state": lambda d: Experiment(d.F, d.p.copy(), data=d.data),
    "is not a number": lambda d: oneshot.FormData([d.F], [1], sigma=1),
    "would be ignored": lambda d: solve(d, bcs=[other_space_bc(d)]),
    "singular.* boundary condition missing": lambda d: solve(d, bcs=[]),
    "coefficient vanish": lambda d: solve(
        d, F=d.u * ufl.inner(ufl.grad(d.p), ufl.grad(ufl.TestFunction(d.V))) * ufl.dx
    ),
    "unknown k does not appear": lambda d: solve(
        d, prior=MaternPrior(fem.Function(d.V, name="k"), sigma=1, length=1)
    ),
    "an experiment's state": lambda d: solve(d, prior=MaternPrior(d.p, sigma=1, length=1)),
    "same unknown": lambda d: solve(d, prior=[d.prior, d.prior]),
    "tau=0 is singular": lambda d: oneshot.LaplacianPrior(d.u, beta=1, tau=0),
    "beta must be a positive": lambda d: oneshot.LaplacianPrior(d.u, beta=-1, tau=1),
    "length must be positive": lambda d: MaternPrior(d.u, sigma=1, length=(1, 0)),
    "zero everywhere": lambda d: solve(
        d, prior=oneshot.BasisPrior(d.u, [fem.Function(d.V)], sigma=1)
    ),
    "use NormalPrior": lambda d: MaternPrior(d.f, sigma=1, length=1),
    "penalty means nothing": lambda d: solve(d, method=EKI(penalty=oneshot.PenaltySequence([1]))),
    "got the class Network": lambda d: solve(d, state=Network),
    "needs method=EKIFlow": lambda d: solve(d, petsc_options={"ts_type": "rk"}),
    "refuses an option.*multigrit": lambda d: solve(d, petsc_options={"pc_type": "multigrit"}),
    "does not divide": lambda d: oneshot.split_ranks(2),
    r"members would need [\d,.]+ GiB": lambda d: solve(
        d, method=oneshot.EKIFlow(ensemble_size=10**7)
    ),
    r"weights would need [\d,.]+ GiB": lambda d: solve(d, state=Network((10**6, 10**6))),
}


@pytest.mark.parametrize("words", FAULTS)
def test_bad_input_is_refused_with_its_cause_and_nothing_is_lost(words):
    darcy = Darcy(5)
    darcy.u.x.array[:], darcy.p.x.array[:] = 0.25, 7
    with pytest.raises(oneshot.InputError, match=words):
        FAULTS[words](darcy)
    assert (darcy.u.x.array == 0.25).all()
    assert (darcy.p.x.array == 7).all()


def test_all_modes_of_a_large_mesh_are_refused_before_they_are_allocated():
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 400_000), ("Lagrange", 1))
    p, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    experiment = Experiment((p - u) * v * ufl.dx, p, data=PointData([0.5], [1], sigma=1))
    problem = InverseProblem(experiment, oneshot.LaplacianPrior(u, beta=1, tau=1))
    with pytest.raises(
        oneshot.InputError, match=r"400,001 modes of the prior would need [\d,.]+ GiB"
    ):
        problem.solve(method=EKI(derivative_free=True, ensemble_size=10**6))


def test_sensors_in_a_larger_unit_than_the_mesh_get_a_notice():
    darcy = Darcy(5)
    with pytest.warns(UserWarning, match="one corner.*same units"):
        InverseProblem(
            Experiment(
                darcy.F, darcy.p, data=PointData(darcy.points / 1000, darcy.values, sigma=1)
            ),
            darcy.prior,
        )


def load_cases(d):
    experiments = []
    for strength in (1.0, 2.0):
        d.f.value = strength
        experiments.append(Experiment(d.F, d.p, bcs=d.bcs, data=d.data))
    return InverseProblem(experiments, d.prior)


SLIPS = {
    "A Constant had other values .* by reference": load_cases,
    r"bcs\[1\] holds no DOF": lambda d: solve(
        d, bcs=[*d.bcs, fem.dirichletbc(0.0, on_boundary(d.V, lambda x: x[0] > 2), d.V)]
    ),
    "length=0.004 is shorter than the smallest cell": lambda d: InverseProblem(
        d.experiment, MaternPrior(d.u, sigma=1, length=0.004)
    ),
    "row 1: -9999 is fitted as a measurement": lambda d: PointData([1, 2], [3, -9999], sigma=1),
    "all times fall in the first step": lambda d: Heat().problem(
        data=PointData([0.5, 0.5], [1, 1], sigma=1, times=[1e-4, 2e-4])
    ),
}


@pytest.mark.parametrize("words", SLIPS)
def test_a_likely_slip_gets_a_notice(words):
    with pytest.warns(UserWarning, match=words):
        SLIPS[words](Darcy(5))


@pytest.mark.filterwarnings("error::UserWarning")
def test_what_only_looks_like_a_slip_gets_none():
    PointData([1, 2], [-9000, -9999], sigma=1)
    darcy = Darcy(5)
    darcy.problem.solve(progress=False, petsc_options={"ksp_rtol": 1e-9, "-ts_max_steps": 99})
    darcy.f.value = 3
    later = Experiment(
        ufl.replace(darcy.F, {darcy.f: 2.0}), darcy.p, bcs=darcy.bcs, data=darcy.data
    )
    InverseProblem([darcy.experiment, later], darcy.prior)


@pytest.mark.skipif(not hasattr(PETSc.Options, "used"), reason="this petsc4py cannot tell")
def test_a_misspelt_option_gets_a_notice():
    with pytest.warns(UserWarning, match=r"never read the PETSc option\(s\) ksp_typ, snes_rtol\."):
        solve(Darcy(5), petsc_options={"ksp_typ": "cg", "pc_type": "lu", "snes_rtol": 1e-3})


def test_a_complex_build_is_refused(monkeypatch):
    monkeypatch.setattr(dolfinx, "default_scalar_type", np.complex128)
    with pytest.raises(oneshot.InputError, match=r"built for complex128.*real numbers"):
        Source().problem()


def rooted(coefficient, measured):
    """Return the problem p = coefficient(c), with one value of p."""
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 3), ("Lagrange", 1))
    p, c = fem.Function(V), fem.Constant(V.mesh, 0.0)
    experiment = Experiment(
        (p - coefficient(c)) * ufl.TestFunction(V) * ufl.dx,
        p,
        data=PointData([0.5], [measured], sigma=1e-3),
    )
    return InverseProblem(experiment, oneshot.NormalPrior(c, sigma=10)), c


CHOICES = [{}, {"method": EKI(derivative_free=True)}, {"state": Network((2,))}]


@pytest.mark.parametrize("choice", CHOICES)
@pytest.mark.parametrize("failure", ["NaN", "huge"])
def test_steps_into_failure_are_shortened_and_counted(choice, failure):
    def cubic(c):  # The first full step, to c = 68, lands where this fails.
        return ufl.conditional(ufl.lt(c, 5), c + c**3, ufl.sqrt(-c) if failure == "NaN" else 1e200)

    problem, c = rooted(cubic, 68.0)
    result = problem.solve(progress=False, **choice)
    assert c.value == pytest.approx(4, abs=1e-4)
    assert result.history[-1]["failed"] > 0


@pytest.mark.parametrize("choice", CHOICES[:2])
def test_if_all_members_fail_the_error_carries_the_best_estimate(choice):
    problem, c = rooted(lambda c: 1 + ufl.sqrt(-c * c), 2.0)
    with pytest.raises(oneshot.ConvergenceError, match="all members failed") as caught:
        problem.solve(progress=False, **choice)
    assert (c.value, caught.value.result.misfit) == pytest.approx((0, 1000))
    assert not caught.value.result.converged


def test_a_linear_solver_that_fails_on_the_way_leaves_the_best_estimate(monkeypatch):
    darcy, calls, solve = Darcy(6), iter(range(2)), solvers._Solver.solve

    def failing(self, block, transposed):
        if transposed and next(calls, None) is None:
            raise SolveError("the linear solver diverged")
        return solve(self, block, transposed)

    monkeypatch.setattr(solvers._Solver, "solve", failing)
    with pytest.raises(oneshot.ConvergenceError, match="diverged") as caught:
        darcy.problem.solve(progress=False)
    assert caught.value.result.objective < caught.value.result.history[0]["objective"] / 10


def test_a_small_loss_is_not_convergence():
    result = Darcy(6).problem.solve(
        state=Network(),
        method=EKI(penalty=oneshot.PenaltySequence([1e-3])),
        progress=False,
        raise_on_failure=False,
    )
    assert result.history[-1]["misfit"] < 1 < result.model_error
    assert not result.converged


ONE_RANK_FAILS = """
    import builtins, os, sys
    from mpi4py import MPI
    import numpy as np
    import dolfinx_oneshot as oneshot
    from dolfinx_oneshot.discrete import solvers
    from problems import Darcy, Heat

    comm, rank = oneshot.split_ranks(int(sys.argv[1])), MPI.COMM_WORLD.rank

    def expect(kind, words, action):
        try:
            action()
        except kind as error:
            assert words in str(error), error
        else:
            raise AssertionError(f"no error with {words!r} on rank {rank}")

    darcy, Bad, Problem = Darcy(6, comm=comm), oneshot.InputError, oneshot.InverseProblem
    expect(Bad, "prior_weight", lambda: Problem(darcy.experiment, darcy.prior, prior_weight=1-rank))
    expect(Bad, "data differ between ranks", lambda: Darcy(6, seed=rank, comm=comm).problem)
    expect(Bad, "arguments differ", lambda: darcy.problem.solve(seed=rank))
    unheld = oneshot.Experiment(darcy.F, darcy.p, data=darcy.data)
    expect(Bad, "singular", Problem(unheld, darcy.prior).solve)
    if comm.size == 1:
        expect(Bad, "meshes differ", lambda: oneshot.InverseProblem(
            oneshot.Experiment((d := Darcy(6 + rank)).F, d.p, bcs=d.bcs, data=darcy.data), d.prior))
        darcy.f.value += rank
        expect(Bad, "coefficients, sources or boundary values differ", darcy.problem.solve)
        darcy.f.value -= rank

        def out_of_memory(*_):
            raise MemoryError("no room for the factor")

        load = solvers._Solver.load
        solvers._Solver.load = out_of_memory if rank else load
        expect(MemoryError, "no room", darcy.problem.solve)
        solvers._Solver.load = load

    heat = Heat(8, 4, comm)
    network, flow = oneshot.Network((2,)), oneshot.EKIFlow(ensemble_size=5)
    for choice in ({}, {"state": network}, {"method": flow}):
        for limit in (0, 3, 9, 20, 45):
            calls = iter(range(limit))

            def update(t):
                heat.settings["update"](t)
                if rank and next(calls, None) is None:
                    raise KeyError("the user's callback")

            expect(KeyError, "callback", lambda: heat.problem(update=update).solve(**choice))

    result = darcy.problem.solve(progress=False, checkpoint="run.ckpt")
    result.write("out")
    good = open("out/summary.json").read(), open("run.ckpt", "rb").read()

    def full(_):
        raise OSError(28, "No space left on device")

    os.fsync = full
    expect(OSError, "No space", lambda: result.write("out"))
    expect(OSError, "No space", lambda: darcy.problem.solve(checkpoint="other.ckpt"))
    MPI.COMM_WORLD.barrier()
    assert good == (open("out/summary.json").read(), open("run.ckpt", "rb").read())
    assert not [name for name in os.listdir("out") + os.listdir() if "partial" in name]
    assert darcy.problem.solve(progress=False).objective == result.objective
"""


@pytest.mark.parametrize("ranks_per_mesh", [1, 2])
def test_a_failure_on_one_rank_is_raised_on_all(mpirun, ranks_per_mesh):
    mpirun(2, ONE_RANK_FAILS, ranks_per_mesh, timeout=180)


def test_a_call_on_the_first_rank_alone_says_so(mpirun):
    script = """
        import time
        from mpi4py import MPI
        from dolfinx_oneshot.parallel import failures
        from problems import Source
        result = Source().problem().solve()
        failures._ALONE = 0.1
        time.sleep(MPI.COMM_WORLD.rank)
        result.summary()
        """
    assert mpirun(2, script, timeout=60).count("under `if rank == 0`") == 1


def test_an_uncaught_exception_in_the_script_ends_the_job(mpirun):
    script = """
        from mpi4py import MPI
        import dolfinx_oneshot
        if MPI.COMM_WORLD.rank:
            raise RuntimeError("a slip in the script")
        MPI.COMM_WORLD.barrier()
        """
    assert "a slip in the script" in mpirun(2, script, timeout=60, fails=True)


@pytest.mark.parametrize(("ranks_per_mesh", "solves"), [(1, 1000), (2, 300)])
def test_a_thousand_solves_leak_nothing(mpirun, ranks_per_mesh, solves):
    script = """
        import gc, sys
        from mpi4py import MPI
        import psutil, ufl
        from dolfinx import fem, mesh
        from petsc4py import PETSc
        import dolfinx_oneshot as oneshot

        PETSc.Log.begin()
        domain = mesh.create_unit_interval(oneshot.split_ranks(int(sys.argv[1])), 4)
        V = fem.functionspace(domain, ("Lagrange", 1))
        p, c = fem.Function(V), fem.Constant(V.mesh, 0.0)
        data = oneshot.PointData([0.5], [1], sigma=1)
        experiment = oneshot.Experiment((p - c) * ufl.TestFunction(V) * ufl.dx, p, data=data)

        def usage():
            gc.collect()
            handle = (comm := MPI.COMM_WORLD.Dup()).py2f()  # MPI hands out the lowest free one.
            comm.Free()
            return psutil.Process().memory_info().rss, handle

        for count in range(solves := int(sys.argv[2])):
            if count % 10 == 0:
                problem = oneshot.InverseProblem(experiment, oneshot.NormalPrior(c, sigma=1))
            problem.solve(progress=False)
            if count == solves // 5:
                before = usage()
        after = usage()
        assert after[0] - before[0] < solves * 0.8 * 4096, (before, after)
        assert after[1] - before[1] < 10, (before, after)
        PETSc.Log.view()
        """
    output = mpirun(2, script, ranks_per_mesh, solves, timeout=400)
    counts = re.findall(r"^ *(Vector|Matrix|Krylov Solver|TS) +(\d+) +(\d+)", output, re.MULTILINE)
    assert len(counts) == 4
    for _, created, destroyed in counts:
        assert int(created) >= solves
        assert created == destroyed

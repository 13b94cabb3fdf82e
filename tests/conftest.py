"""Fixtures: MPI jobs with a time limit, the demos, and the published data."""

import os
import runpy
import shutil
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
# Taken before MPI starts in this process and leaves variables that would confuse mpirun.
ENVIRONMENT = {k: v for k, v in os.environ.items() if not k.startswith(("PMI", "OMPI_", "HYDRA"))}
ENVIRONMENT |= {
    # This checkout comes before any copy of the package that an outer environment has.
    "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests"), os.getenv("PYTHONPATH", "")]),
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_btl": "^tcp",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
}
# With more ranks than cores, those that spin would starve those that work.
CROWDED = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1", "OMPI_MCA_mpi_yield_when_idle": "1"}
MPIRUN = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"


class Jobs:
    """Runs Python code, or a script's Path, under mpirun, in a temporary folder."""

    def __init__(self, folder):
        self.folder, self._started = folder, []

    def start(self, ranks, code, *arguments, env=None):
        """Start a job; with `ranks=None`, as plain Python."""
        script = code
        if isinstance(code, str):
            script = self.folder / f"job{len(self._started)}.py"
            script.write_text(textwrap.dedent(code))
        launcher = [] if ranks is None else [MPIRUN, "-n", str(ranks)]
        process = subprocess.Popen(
            [*launcher, sys.executable, str(script), *map(str, arguments)],
            cwd=self.folder,
            env=ENVIRONMENT | (CROWDED if (ranks or 1) > 2 else {}) | (env or {}),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        self._started.append(process)
        return process

    def __call__(self, ranks, code, *arguments, timeout=300, env=None, fails=False):
        """Run a job to its end, and return its output."""
        process = self.start(ranks, code, *arguments, env=env)
        output = process.communicate(timeout=timeout)[0]
        assert bool(process.returncode) == fails, output
        return output

    def end(self):
        for process in self._started:
            if process.poll() is None:
                process.send_signal(signal.SIGTERM)  # The launcher takes its ranks with it.
                try:
                    process.wait(10)
                except subprocess.TimeoutExpired:
                    process.kill()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "mpirun" in item.fixturenames:
            item.add_marker("mpi")


@pytest.fixture
def mpirun(tmp_path):
    """`mpirun(ranks, code)` returns the job's output; it can import from `tests/`."""
    jobs = Jobs(tmp_path)
    yield jobs
    jobs.end()


@pytest.fixture
def demo(tmp_path, monkeypatch):
    """`demo(name, *arguments)` runs a demo in this process, and returns its variables."""

    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(ROOT / "demos")
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        return runpy.run_path(str(ROOT / "demos" / f"{name}.py"), run_name="__main__")

    return run


@pytest.fixture
def published():
    """The folder of published data."""
    folder = os.environ.get("ONESHOT_REFERENCE_DATA")
    if not folder:
        pytest.skip("ONESHOT_REFERENCE_DATA does not name the folder of published data")
    return Path(folder).resolve()

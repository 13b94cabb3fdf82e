"""Start each case in a process of its own, with a timeout and one BLAS thread."""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from .settings import ROOT, Settings

Figures = dict[str, Any]

_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
_TIMED_OUT = 124  # the exit status of `timeout`


class CaseError(RuntimeError):
    """A case crashed or ran out of time."""


def mpirun(ranks: int) -> list[str]:
    """Return the launcher, preferring the one that was installed with this Python."""
    beside = shutil.which("mpirun", path=Path(sys.executable).parent)
    return [beside or "mpirun", "-n", str(ranks)]


class Launcher:
    """Runs cases, each at most once, so that rows can share them.

    Attributes:
        used: The figures of the cases asked for since it was last emptied.
    """

    def __init__(self, settings: Settings, logs: Path) -> None:
        self.settings, self.logs = settings, logs
        self.used: dict[str, Figures] = {}
        self._done: dict[str, Figures | CaseError] = {}
        logs.mkdir(parents=True, exist_ok=True)

    def process(self, name: str, command: list[str], own_path: bool = False) -> Figures:
        """Run a command; return its wall time and the peak RSS of its largest process.

        Args:
            name: The name of its log.
            command: The program and its arguments.
            own_path: Whether to withhold PYTHONPATH, whose binaries suit only this Python.
        """
        inherited = None if own_path else os.environ.get("PYTHONPATH")
        path = os.pathsep.join(filter(None, [str(ROOT / "benchmarks"), inherited]))
        environment = os.environ | dict.fromkeys(_THREADS, "1") | {"PYTHONPATH": path}
        log, limit = self.logs / f"{name}.log", self.settings.timeout
        with log.open("w") as stream:
            started = time.perf_counter()
            child = subprocess.Popen(
                ["timeout", "--kill-after=10", str(limit), *command],
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=stream,
                stderr=stream,
            )
            try:
                _, status, usage = os.wait4(child.pid, 0)
            except KeyboardInterrupt:
                child.terminate()  # `timeout` has left the terminal's process group.
                raise
        seconds = time.perf_counter() - started
        child.returncode = code = os.waitstatus_to_exitcode(status)
        print(f"  {name}: {seconds:.1f} s", file=sys.stderr, flush=True)
        if code:
            cause = f"exceeded {limit:g} s" if code == _TIMED_OUT else f"ended with status {code}"
            raise CaseError(f"{log.relative_to(ROOT)}: the process {cause}")
        return {"process_seconds": seconds, "gib": usage.ru_maxrss / 2**20}

    def case(
        self, module: str, *, ranks: int = 1, python: str | None = None, **arguments: Any
    ) -> Figures:
        """Return the figures of `harness.<module>.measure(**arguments)`."""
        words = [f"{key}={value}" for key, value in sorted(arguments.items())]
        name = ",".join([module, *words, f"ranks={ranks}"])
        if name not in self._done:
            result = self.logs / f"{name}.json"
            result.unlink(missing_ok=True)
            command = [python or sys.executable, "-m", "harness.worker"]
            command += [module, json.dumps(arguments), str(result)]
            try:
                launch = mpirun(ranks) if ranks > 1 else []
                whole = self.process(name, launch + command, own_path=python is not None)
                self._done[name] = whole | json.loads(result.read_text())
            except CaseError as error:
                self._done[name] = error
        figures = self._done[name]
        if isinstance(figures, CaseError):
            raise figures
        self.used[name] = figures
        return figures

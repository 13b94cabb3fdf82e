"""Time and accuracy of each state and method on the demos' problems, for docs/choosing.md.

    python benchmarks/choosing.py [PROBLEM ...]

The error is the relative distance of the unknown's values to the default solver's estimate.
"""

import contextlib
import io
import re
import runpy
import sys
import time
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import dolfinx_oneshot as oneshot

ROOT = Path(__file__).parent.parent
PROBLEMS = ("readme", "membrane", "stokes")
CHOICES: dict[str, dict[str, Any]] = {
    "default": {},
    "derivative-free": {"method": oneshot.EKI(derivative_free=True)},
    "`Reduced`, BFGS": {"state": oneshot.Reduced(), "method": oneshot.QuasiNewton()},
    "`Network`": {"state": oneshot.Network(), "petsc_options": {"ts_max_steps": 150}},
}


def variables(name: str) -> dict[str, Any]:
    """Run a demo, or the README's example, without its output."""
    quiet = contextlib.redirect_stdout(io.StringIO())
    with quiet, mock.patch.object(oneshot.Result, "write"), mock.patch("sys.argv", [name]):
        if name != "readme":
            return runpy.run_path(str(ROOT / "demos" / f"{name}.py"))
        found: dict[str, Any] = {}
        exec(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[0], found)
        return found


print("| Problem |", " | ".join(CHOICES), "|\n|---|" + "---|" * len(CHOICES))
for name in sys.argv[1:] or PROBLEMS:
    run, cells = variables(name), []
    u = run["u"].x.array
    expected = u.copy()
    for choice in CHOICES.values():
        start = time.process_time()
        result = run["problem"].solve(progress=False, raise_on_failure=False, **choice)
        error = np.linalg.norm(u - expected) / np.linalg.norm(expected)
        cell = f"{time.process_time() - start:.2g} s" + (f", {error:.0e}" if choice else "")
        cells.append(cell + ("" if result.converged else " (not converged)"))
    print(f"| {name} |", " | ".join(cells), "|", flush=True)

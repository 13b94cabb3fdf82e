"""The table: median and worst over the seeds."""

from typing import Any

import numpy as np
from cases import ROWS
from experiments import SETTINGS

_COLUMNS = {
    "error": ("Error", ".1e"),
    "misfit": ("Misfit", ".2f"),
    "residual": ("Squared residual", ".0e"),
    "evaluations": ("Evaluations", ",.0f"),
    "seconds": ("CPU seconds", ".1f"),
}


def table(records: list[dict[str, Any]]) -> str:
    """Return the Markdown table, with "median / worst" in each cell."""
    header = ["Problem", "Method", *(title for title, _ in _COLUMNS.values()), "Converged"]
    lines = [header, ["---"] * len(header)]
    for problem, setting in SETTINGS.items():
        for label in ROWS:
            runs = [r for r in records if (r["problem"], r["method"]) == (problem, label)]
            if not runs:
                continue
            cells = [setting.title, label]
            for name, (_, style) in _COLUMNS.items():
                values = [run[name] for run in runs]
                cell = f"{np.median(values):{style}} / {np.max(values):{style}}"
                cells.append(cell.replace("e-0", "e-").replace("e+0", "e"))
            lines.append([*cells, f"{sum(run['converged'] for run in runs)} of {len(runs)}"])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)

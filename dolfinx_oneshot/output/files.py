"""Writing a result folder, without ever leaving half a file over a good one."""

import csv
import json
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import io

from ..methods.base import COLUMNS
from ..parallel import together
from .diagnosis import deviations, outliers
from .fields import Field
from .report import Report

FORMAT = 1


def _cell(value: Any) -> Any:
    if isinstance(value, str):  # A spreadsheet would run these as formulas.
        formula = value.lstrip().startswith(("=", "+", "-", "@"))
        return (
            f"'{value}"
            if formula and not re.fullmatch(r"\s*[+-][\d.,]*([eE][+-]?\d+)?", value)
            else value
        )
    return "" if value != value else value


def _write_table(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_MINIMAL)
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)


def _write_fit(path: Path, report: Report) -> None:
    forward = report.forward
    missed = deviations(forward, report.predictions)
    flagged = np.isin(np.arange(forward.count), outliers(missed)).astype(int)
    tables, sets = [], iter(forward.sets)
    for number, model in enumerate(forward.models):
        for index in range(len(model.observations.sets)):
            rows, each = next(sets)
            row, entry = np.divmod(each.kept, each.width)
            first = {
                "experiment": 0 * row + number,
                "set": 0 * row + index,
                "row": row,
                "entry": entry,
            }
            last = {
                "value": forward.data[rows],
                "sigma": each.sigma,
                "prediction": report.predictions[rows],
                "misfit": missed[rows],
                "outlier": flagged[rows],
            }
            own = {
                f"{k} (label)" if k in first | last else k: v[row]
                for k, v in each.data.columns().items()
            }
            tables.append(first | own | last)
    header = [*dict.fromkeys(name for table in tables for name in table if name not in last), *last]
    lines = (
        line
        for table in tables
        for line in zip(
            *(
                table[name].tolist() if name in table else [""] * len(table["row"])
                for name in header
            )
        )
    )
    _write_table(path, header, lines)


def _plain(value: Any) -> Any:
    """Return JSON values, with null for NaN and infinity, which JSON lacks."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def _file_name(name: str) -> str:
    return re.sub(r"[^\w-]", "_", name)


def _write_field(folder: Path, field: Field, taken: set[str]) -> None:
    name = _file_name(field.name)
    while name in taken:
        name += "_"
    taken.add(name)
    # Each series has its own folder: DOLFINx numbers its pieces by appending digits.
    with io.VTKFile(field.space.mesh.comm, folder / name / f"{name}.pvd", "w") as file:
        for level, time in enumerate(field.model.clock.times if field.model else [0.0]):
            file.write_function(field.function(level), float(time))


def _publish(staging: Path, folder: Path) -> None:
    files = [path for path in staging.rglob("*") if path.is_file()]
    for path in files:
        with open(path, "rb+") as file:
            file.seek(max(0, path.stat().st_size - 64))
            if path.suffix in (".pvd", ".vtu", ".pvtu") and b"</VTKFile>" not in file.read():
                raise OSError(f"Could not write all of {path.name} in {folder}. Is the disk full?")
            os.fsync(file.fileno())
    # Indices go after what they list, and the summary last.
    for path in sorted(files, key=lambda p: (p.name == "summary.json", p.suffix == ".pvd")):
        target = folder / path.relative_to(staging)
        target.parent.mkdir(parents=True, exist_ok=True)
        os.replace(path, target)


def write_folder(folder: Path, report: Report, summary: dict[str, Any], figure: Any) -> None:
    """Write all files to a hidden folder, then move each into place."""
    team, staging = report.forward.team, Path()
    taken: set[str] = set()
    team.agree()
    with together(team.comm):
        if team.root:
            folder.mkdir(parents=True, exist_ok=True)
            staging = Path(tempfile.mkdtemp(prefix=".partial-", dir=folder))
    staging = team.comm.bcast(staging)
    try:
        if not team.group:
            for field in [*(f for pair in report.unknowns for f in pair if f), *report.states]:
                _write_field(staging / "fields", field, taken)
        team.agree()
        with together(team.comm):
            if team.root:
                text = json.dumps(
                    _plain({"format": FORMAT} | summary), indent=2, ensure_ascii=False
                )
                (staging / "summary.json").write_text(text + "\n", encoding="utf-8")
                _write_table(
                    staging / "history.csv",
                    COLUMNS,
                    ([row[c] for c in COLUMNS] for row in report.history),
                )
                _write_fit(staging / "fit.csv", report)
                figure.savefig(staging / "summary.png", dpi=110)
                _publish(staging, folder)
                for field, std in report.unknowns:
                    stale = _file_name(f"{field.name}_std")
                    if std is None and stale not in taken:  # They were another estimate's.
                        shutil.rmtree(folder / "fields" / stale, ignore_errors=True)
    finally:
        if team.root:
            shutil.rmtree(staging, ignore_errors=True)

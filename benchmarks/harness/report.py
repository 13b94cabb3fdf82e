"""The results, as JSON and as Markdown."""

import json
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from .launch import Figures
from .verdict import Outcome, table

Rows = dict[str, dict[str, Any]]

_VERDICTS = {True: "met", False: "**missed**", None: "not decided"}


def entry(
    outcome: Outcome, cases: dict[str, Figures], setting: dict[str, str], seconds: float
) -> dict[str, Any]:
    """Return a row's record. Each has its own setting, as runs can be merged."""
    date = datetime.now(UTC).isoformat(timespec="minutes")
    return asdict(outcome) | setting | {"date": date, "seconds": seconds, "cases": cases}


def load(folder: Path) -> Rows:
    """Return the rows of the last run, if there was one."""
    path = folder / "results.json"
    return json.loads(path.read_text(encoding="utf-8"))["rows"] if path.exists() else {}


def save(folder: Path, rows: Rows, quick: bool) -> None:
    """Write results.json and results.md."""
    record = json.dumps({"quick": quick, "rows": rows}, indent=1, ensure_ascii=False)
    (folder / "results.json").write_text(record + "\n", encoding="utf-8")
    (folder / "results.md").write_text(markdown(rows, quick) + "\n", encoding="utf-8")


def _goal(goal: dict[str, Any] | None) -> str:
    return f"{goal['text']}: {_VERDICTS[goal['met']]}" if goal else ""


def _setting(rows: Rows) -> str:
    items = []
    for key in ("hardware", "versions", "commit"):
        values = list(dict.fromkeys(row[key] for row in rows.values()))
        for value in values:
            names = ", ".join(name for name, row in rows.items() if row[key] == value)
            items.append(f"{key.capitalize()}: {value}" + (f" ({names})" if values[1:] else ""))
    cases = [case for row in rows.values() for case in row["cases"].values()]
    if libraries := sorted({case["version"] for case in cases if "version" in case}):
        items.append(f"Libraries: {', '.join(libraries)}")
    spent = ", ".join(f"{name} {row['seconds']:.0f}" for name, row in rows.items())
    items.append(f"Seconds per row: {spent}")
    items.append(f"Last measured: {max(row['date'] for row in rows.values())}")
    return "\n".join(f"- {item}" for item in items)


def markdown(rows: Rows, quick: bool) -> str:
    """Return the table, the rows' details, and the hardware and versions."""
    lines = [
        [f"`{name}`", line["case"], line["measured"], _goal(line["must"]), _goal(line["aim"])]
        for name, row in rows.items()
        for line in row["lines"]
    ]
    parts = [
        "A quick run on small meshes. The targets are for the full sizes." if quick else "",
        table(["Row", "Case", "Measured", "Must", "Aim"], lines),
        *(row["details"] for row in rows.values()),
        _setting(rows),
    ]
    return "\n\n".join(filter(None, parts))

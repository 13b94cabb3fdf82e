"""Reproduce the experiments of Guth, Schillings and Weissmann: their figures, and one table.

python benchmarks/paper/run.py [--seeds N] [--workers N] [--output FOLDER] [--resume]
"""

import argparse
import json
import multiprocessing
import os
import re
import time
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

from cases import ROWS, run_case
from figures import figures
from PIL import Image
from table import table


def run_all(seeds: int, workers: int, folder: Path, resume: bool) -> list[dict[str, Any]]:
    """Run every case in one of several processes, and save each as it ends."""
    paths = {
        (problem, label, seed): folder / re.sub(",? ", "_", f"{problem} {label} {seed}.json")
        for seed in range(seeds)
        for label, row in ROWS.items()
        for problem in row.problems
        if not (seed and problem in row.once)
    }
    due = [case for case, path in paths.items() if not (resume and path.exists())]
    folder.mkdir(parents=True, exist_ok=True)
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    # A process that has started MPI must not fork.
    with ProcessPoolExecutor(workers, mp_context=multiprocessing.get_context("spawn")) as pool:
        futures = {pool.submit(run_case, *case): paths[case] for case in due}
        try:
            for count, future in enumerate(as_completed(futures), 1):
                futures[future].write_text(json.dumps(future.result()))
                line = "{problem}, {method}, seed {seed}: error {error:.1e} in {seconds:.1f} s"
                print(f"[{count}/{len(due)}] {line.format(**future.result())}", flush=True)
        finally:
            pool.shutdown(cancel_futures=True)
    return [json.loads(path.read_text()) for path in paths.values()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--output", type=Path, default=Path("output/paper"))
    parser.add_argument("--resume", action="store_true", help="keep the runs saved in the folder")
    args, started = parser.parse_args(), time.monotonic()
    if min(args.seeds, args.workers) < 1:
        parser.error("--seeds and --workers must be at least 1")
    records = run_all(args.seeds, args.workers, args.output / "runs", args.resume)
    (args.output / "table.md").write_text(table(records))
    for name, figure in figures(records):
        path = args.output / f"{name}.png"
        figure.savefig(path, dpi=90)
        Image.open(path).convert("RGB").quantize(128).save(path, optimize=True)  # a third the size
    print(f"\n{table(records)}\nWrote {args.output} in {time.monotonic() - started:.0f} s.")


if __name__ == "__main__":
    main()

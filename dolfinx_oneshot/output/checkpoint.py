"""Saving a run and resuming it.

A checkpoint is a ZIP file. `header.json` holds the format number, what tells the problem
apart, and the run's numbers. The arrays are `.npy` files, without pickles: `shared/` for those
that all ranks hold, and a folder for each rank of one mesh. There, `keys` names the entries
along the last axis of the vectors, so that another partition can pick out its own.
"""

import json
import os
import signal
import threading
import time
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ..arrays import Array, alike
from ..errors import InputError
from ..methods.base import Run
from ..parallel import together, total

FORMAT = 1
_INTERVAL = 1.0  # seconds between saves, where steps are shorter
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    OSError,
    ValueError,
    TypeError,
    RuntimeError,
)


class Checkpoint:
    """The checkpoint of one run. All ranks call its methods together.

    Args:
        path: The file, which only the first rank touches.
        run: The run.
        keys: The system's names for its entries on this rank.
        identity: Text and sketches that tell this problem from others.
        partition: A hash of how the mesh is spread over its ranks.
    """

    def __init__(
        self, path: Path, run: Run, keys: Array, identity: dict[str, Any], partition: int
    ) -> None:
        self._path, self._run, self._team, self._keys = path, run, run.team, keys
        self._identity, self._partition = identity, str(partition)
        self._due, self._signal = 0.0, 0

    def _refuse(self, cause: str) -> InputError:
        return InputError(
            f"The checkpoint {self._path} {cause}. It is left untouched: move or delete it to "
            "start afresh, or give another path."
        )

    def _read(self, folder: str | None) -> dict[str, Any]:
        """Return the header, or the arrays of a folder, on all ranks."""
        found: Any = None
        with together(self._team.comm):
            if self._team.root:
                try:
                    with zipfile.ZipFile(self._path) as archive:
                        if folder is None:
                            found = dict(json.loads(archive.read("header.json")))
                            listed = found.get("files") == archive.namelist()[:-1]
                            if archive.testzip() or (found["format"] == FORMAT and not listed):
                                raise ValueError("its contents fail their check")
                        else:
                            names = [n for n in archive.namelist() if n.startswith(f"{folder}/")]
                            found = {
                                Path(n).stem: np.lib.format.read_array(
                                    archive.open(n), allow_pickle=False
                                )
                                for n in names
                            }
                except _DAMAGE as error:
                    raise self._refuse(f"is damaged, or is no checkpoint ({error})") from None
        return self._team.comm.bcast(found)

    def load(self) -> bool:
        """Restore the run if the file exists, and return whether it does."""
        if not self._team.comm.bcast(self._team.root and os.path.exists(self._path)):
            return False
        run, mesh, header = self._run, self._team.mesh, self._read(None)
        if header.get("format") != FORMAT:
            raise self._refuse(
                f"has format {header.get('format')}, and this version reads {FORMAT}"
            )
        with together(self._team.comm):
            for name, ours in self._identity.items():
                theirs = header["identity"][name]
                same = (
                    ours == theirs
                    if isinstance(ours, dict)
                    else alike(ours, theirs, 1e-6 if name == "models" else 1e-12)
                )
                if not same:
                    changed = (
                        [f"{k}: {theirs.get(k)}" for k in ours if ours[k] != theirs.get(k)]
                        if isinstance(ours, dict)
                        else []
                    )
                    detail = f" (it has {'; '.join(changed)})" if changed else ""
                    raise self._refuse(f"belongs to another problem: the {name} differ{detail}")
        vectors: dict[str, Array] = {}
        memory, filled = None, np.zeros(len(self._keys), bool)
        for rank in range(header["ranks"]):
            arrays = self._read(str(rank))
            _, ours, theirs = np.intersect1d(self._keys, arrays["keys"], return_indices=True)
            filled[ours] = True
            for name in run.VECTORS:
                whole = vectors.setdefault(name, np.zeros((*arrays[name].shape[:-1], len(filled))))
                whole[..., ours] = arrays[name][..., theirs]
            if rank == mesh.rank and header["partition"] == self._partition:
                memory = [arrays[f"memory{i}"] for i in range(header["memory"])]
        if total(mesh, (~filled).sum()):
            raise self._refuse("belongs to another problem: the meshes differ")
        for name, value in (header["numbers"] | vectors | self._read("shared")).items():
            if name in (*run.NUMBERS, *run.VECTORS, *run.MATRICES):
                setattr(run, name, value)
        run.resume(memory)
        return True

    def save(self) -> None:
        """Write the run to a new file, and put that in the old one's place."""
        run, team, start = self._run, self._team, time.monotonic()
        memory = run.suspend()
        arrays = {name: getattr(run, name) for name in run.VECTORS} | {"keys": self._keys}
        arrays |= {f"memory{i}": array for i, array in enumerate(memory)}
        team.agree()
        # The other ranks of the first mesh hand over their arrays one at a time.
        parts = (
            arrays if rank == 0 else team.mesh.recv(source=rank) for rank in range(team.mesh.size)
        )
        with together(team.comm):
            if team.root:
                try:
                    self._write(parts, len(memory))
                finally:
                    for _ in parts:  # They must not be left waiting if the disk is full.
                        pass
            elif not team.group:
                team.mesh.send(arrays, dest=0)
        self._due = time.monotonic() + max(_INTERVAL, 10 * (time.monotonic() - start))

    def _write(self, parts: Iterator[dict[str, Array]], memory: int) -> None:
        run, partial = self._run, self._path.with_name(f".{self._path.name}.partial")
        self._path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with open(partial, "wb") as file:
                with zipfile.ZipFile(file, "w") as archive:

                    def add(folder: str, arrays: dict[str, Array]) -> None:
                        for name, array in arrays.items():
                            with archive.open(
                                f"{folder}/{name}.npy", "w", force_zip64=True
                            ) as entry:
                                np.lib.format.write_array(entry, array, allow_pickle=False)

                    add("shared", {name: getattr(run, name) for name in run.MATRICES})
                    for rank, arrays in enumerate(parts):
                        add(str(rank), arrays)
                    header = {
                        "format": FORMAT,
                        "identity": self._identity,
                        "ranks": self._team.mesh.size,
                        "partition": self._partition,
                        "memory": memory,
                        "files": archive.namelist(),
                        "numbers": {name: getattr(run, name) for name in run.NUMBERS},
                    }
                    archive.writestr("header.json", json.dumps(header, default=lambda x: x.item()))
                file.flush()
                os.fsync(file.fileno())
            os.replace(partial, self._path)
        finally:
            partial.unlink(missing_ok=True)

    def after_step(self) -> None:
        """Save if it is time; if a signal has come, save and leave."""
        wishes = total(self._team.mesh, [time.monotonic() >= self._due, self._signal], MPI.MAX)
        due, number = self._team.agree(*wishes)
        if due or number or self._run.reason or self._run.at_limit:
            self.save()
        if number == signal.SIGINT:
            raise KeyboardInterrupt(f"Saved {self._path}. Run the script again to resume.")
        if number:
            raise SystemExit(128 + int(number))

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Put SIGTERM and Ctrl-C off to the end of the step; a second Ctrl-C acts at once."""

        def defer(number: int, _: Any) -> None:
            if number == signal.SIGINT == self._signal and self._team.comm.size == 1:
                raise KeyboardInterrupt
            self._signal = number

        numbers = (
            (signal.SIGINT, signal.SIGTERM)
            if threading.current_thread() is threading.main_thread()
            else ()
        )
        before = {number: signal.signal(number, defer) for number in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if self._signal:  # It came after the last step.
            signal.raise_signal(self._signal)

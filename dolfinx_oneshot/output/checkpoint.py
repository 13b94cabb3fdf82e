"""Saving a run and resuming it."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ..arrays import Array, alike
from ..errors import InputError
from ..methods.base import Run
from ..parallel import raised_on, together, total
from . import archive

_INTERVAL = 1.0  # seconds between saves, where steps are shorter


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

    def _read(self, read: Callable[..., dict[str, Any]], *folder: str) -> dict[str, Any]:
        """Return on all ranks what the first one reads."""
        found: Any = None
        with together(self._team.comm):
            if self._team.root:
                try:
                    found = read(self._path, *folder)
                except archive.DAMAGE as error:
                    raise self._refuse(f"is damaged, or is no checkpoint ({error})") from None
        return self._team.comm.bcast(found)

    def _require_ours(self, header: dict[str, Any]) -> None:
        if header["format"] != archive.FORMAT:
            raise self._refuse(
                f"has format {header['format']}, and this version reads {archive.FORMAT}"
            )
        ours, theirs = self._identity["settings"], header["identity"]["settings"]
        if changed := [f"{k}: {theirs.get(k)}" for k in ours if ours[k] != theirs.get(k)]:
            raise self._refuse(
                f"belongs to another problem: the settings differ (it has {'; '.join(changed)})"
            )
        for name, tolerance in (("data", 1e-12), ("models", 1e-6)):
            if not alike(self._identity[name], header["identity"][name], tolerance):
                raise self._refuse(f"belongs to another problem: the {name} differ")

    def load(self) -> bool:
        """Restore the run if the file exists, and return whether it does."""
        if not self._team.comm.bcast(self._team.root and os.path.exists(self._path)):
            return False
        run, mesh, header = self._run, self._team.mesh, self._read(archive.read_header)
        with together(self._team.comm):
            self._require_ours(header)
        vectors: dict[str, Array] = {}
        memory, filled = None, np.zeros(len(self._keys), bool)
        for rank in range(header["ranks"]):
            arrays = self._read(archive.read_folder, str(rank))
            _, ours, theirs = np.intersect1d(self._keys, arrays["keys"], return_indices=True)
            filled[ours] = True
            for name in run.VECTORS:
                whole = vectors.setdefault(name, np.zeros((*arrays[name].shape[:-1], len(filled))))
                whole[..., ours] = arrays[name][..., theirs]
            if rank == mesh.rank and header["partition"] == self._partition:
                memory = [arrays[f"memory{i}"] for i in range(header["memory"])]
        if total(mesh, (~filled).sum()):
            raise self._refuse("belongs to another problem: the meshes differ")
        shared = self._read(archive.read_folder, "shared")
        for name, value in (header["numbers"] | vectors | shared).items():
            if name in (*run.NUMBERS, *run.VECTORS, *run.MATRICES):
                setattr(run, name, value)
        run.resume(memory)
        return True

    def save(self) -> None:
        """Write the run."""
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
        run = self._run
        header = {
            "identity": self._identity,
            "ranks": self._team.mesh.size,
            "partition": self._partition,
            "memory": memory,
            "numbers": {name: getattr(run, name) for name in run.NUMBERS},
        }
        shared = ((f"shared/{name}", getattr(run, name)) for name in run.MATRICES)
        own = ((f"{rank}/{k}", v) for rank, part in enumerate(parts) for k, v in part.items())
        archive.write(self._path, header, chain(shared, own))

    def after_step(self) -> None:
        """Save if it is time; if a signal has come, save and leave."""
        wishes = total(self._team.mesh, [time.monotonic() >= self._due, self._signal], MPI.MAX)
        due, number = self._team.agree(*wishes)
        if due or number or self._run.reason or self._run.at_limit:
            self.save()
        if number == signal.SIGINT:
            message = f"Saved {self._path}. Run the script again to resume."
            raise raised_on(self._team.comm, KeyboardInterrupt(message))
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

"""The file of a checkpoint. Only the first rank touches it.

It is a ZIP file. `header.json` holds the format number, what tells the problem apart, and the
run's numbers. The arrays are `.npy` files, without pickles: `shared/` for those that all ranks
hold, and a folder for each rank of one mesh. There, `keys` names the entries along the last axis
of the vectors, so that another partition can pick out its own.
"""

import json
import os
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array

FORMAT = 1

#: What reading a damaged file may raise.
DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    OSError,
    ValueError,
    TypeError,
    RuntimeError,
)


def read_header(path: Path) -> dict[str, Any]:
    """Return the header, after checking the whole file."""
    with zipfile.ZipFile(path) as archive:
        header = dict(json.loads(archive.read("header.json")))
        listed = header.get("files") == archive.namelist()[:-1]
        if archive.testzip() or (header["format"] == FORMAT and not listed):
            raise ValueError("its contents fail their check")
    return header


def read_folder(path: Path, folder: str) -> dict[str, Array]:
    """Return the arrays of one folder."""
    with zipfile.ZipFile(path) as archive:
        return {
            Path(name).stem: np.lib.format.read_array(archive.open(name), allow_pickle=False)
            for name in archive.namelist()
            if name.startswith(f"{folder}/")
        }


def write(path: Path, header: dict[str, Any], arrays: Iterable[tuple[str, Array]]) -> None:
    """Write arrays named `folder/name` to a new file, and put that in the old one's place."""
    partial = path.with_name(f".{path.name}.partial")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with open(partial, "wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                for name, array in arrays:
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                        np.lib.format.write_array(entry, array, allow_pickle=False)
                header = {"format": FORMAT, "files": archive.namelist()} | header
                archive.writestr("header.json", json.dumps(header, default=lambda x: x.item()))
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)

"""The hardware and the versions that a run was measured with."""

import os
import platform
import subprocess
from importlib import metadata
from pathlib import Path

from .settings import ROOT

_PACKAGES = ("dolfinx-oneshot", "numpy", "scipy", "mpi4py")


def _processor() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.machine()


def _commit() -> str:
    command = ["git", "-C", str(ROOT), "describe", "--always", "--dirty"]
    try:
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return "unknown"


def describe() -> dict[str, str]:
    """Describe this machine. The cases add the versions of DOLFINx, PETSc and the peers."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    cores = len(os.sched_getaffinity(0))
    versions = [f"Python {platform.python_version()}"]
    versions += [f"{name} {metadata.version(name)}" for name in _PACKAGES]
    return {
        "hardware": f"{_processor()}, cores: {cores}, {memory:.0f} GiB, {platform.system()}",
        "versions": ", ".join(versions),
        "commit": _commit(),
    }

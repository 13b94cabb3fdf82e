"""Cases that measure the package, or prepare what all contestants share."""

from mpi4py import MPI  # noqa: F401  The DOLFINx wheel needs it first.

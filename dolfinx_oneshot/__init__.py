"""One-shot ensemble Kalman inversion of UFL models, for DOLFINx."""

# First of all: it loads MPI before PETSc, and says how to get DOLFINx if that is missing.
from . import compat as _compat  # noqa: F401

# isort: split
from . import parallel as _parallel
from .data.form import FormData
from .data.point import PointData
from .errors import ConvergenceError, InputError
from .methods.eki import EKI
from .methods.flow import EKIFlow
from .methods.penalties import PenaltyFlow, PenaltySequence
from .methods.quasi_newton import QuasiNewton
from .output.result import Result
from .parallel import split_ranks
from .physics.experiment import Experiment, TransientExperiment
from .physics.sources import PointSource
from .priors.basis import BasisPrior
from .priors.laplacian import LaplacianPrior
from .priors.matern import MaternPrior
from .priors.normal import NormalPrior
from .problem import InverseProblem
from .states.finite_element import FiniteElement
from .states.network import Network
from .states.reduced import Reduced
from .version import __version__

__all__ = [
    "EKI",
    "BasisPrior",
    "ConvergenceError",
    "EKIFlow",
    "Experiment",
    "FiniteElement",
    "FormData",
    "InputError",
    "InverseProblem",
    "LaplacianPrior",
    "MaternPrior",
    "Network",
    "NormalPrior",
    "PenaltyFlow",
    "PenaltySequence",
    "PointData",
    "PointSource",
    "QuasiNewton",
    "Reduced",
    "Result",
    "TransientExperiment",
    "__version__",
    "split_ranks",
]

_parallel.end_job_on_uncaught_errors()

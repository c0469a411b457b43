"""Joint models of repeatedly measured markers and a time to event, by boosting and maximum likelihood.

Start with :meth:`JointBoost.from_formula`. The names in ``__all__`` are the public interface. Every other module
is private and may change.
"""

from . import datasets
from ._messages import ModelWarning
from ._version import __version__
from .model import JointBoost
from .prediction.simulated_tables import Simulation
from .results.averaged import SelectionResults
from .results.bootstrap import BootstrapResults
from .results.joint import JointResults, compare, load
from .results.pooled import PooledResults, pool
from .results.selection import StabilityResults, TuningResults
from .simulation import simulate

__all__ = [
    "BootstrapResults",
    "JointBoost",
    "JointResults",
    "ModelWarning",
    "PooledResults",
    "SelectionResults",
    "Simulation",
    "StabilityResults",
    "TuningResults",
    "__version__",
    "compare",
    "datasets",
    "load",
    "pool",
    "simulate",
]

"""From the model to feedback tables."""

from .adapting import coarsen, retime
from .constraints import Constraints
from .continuous import constant_steady_state
from .design import PROTOCOLS, Protocol
from .hybrid import search_windows
from .windows import optimal_threshold, threshold_steady_state

__all__ = [
    "PROTOCOLS",
    "Constraints",
    "Protocol",
    "coarsen",
    "constant_steady_state",
    "optimal_threshold",
    "retime",
    "search_windows",
    "threshold_steady_state",
]

"""Multiply large matrices on Apache Spark by sampling, with error bars.

The names in ``__all__`` are the public interface. The submodules are private.
"""

from sparkmm.engine.session import session
from sparkmm.errors import DataError, SparkError, SparkMMError, TooLargeError, UsageError
from sparkmm.inputs import matrix, prepare, read
from sparkmm.maths.boosting import Selection
from sparkmm.matrices import Matrix
from sparkmm.planning import Plan
from sparkmm.product import gram, multiply, plan
from sparkmm.results import Check, Product

__version__ = "0.1.0"

__all__ = [
    "Check",
    "DataError",
    "Matrix",
    "Plan",
    "Product",
    "Selection",
    "SparkError",
    "SparkMMError",
    "TooLargeError",
    "UsageError",
    "gram",
    "matrix",
    "multiply",
    "plan",
    "prepare",
    "read",
    "session",
]

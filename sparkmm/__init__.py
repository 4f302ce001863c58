"""Multiply and decompose large matrices on Apache Spark by sampling, with error bars.

The names in ``__all__`` are the public interface. The submodules, but for `plots`, are private.
"""

from sparkmm import plots
from sparkmm.decomposition import norm, pca, svd
from sparkmm.engine.session import session
from sparkmm.errors import DataError, SparkError, SparkMMError, TooLargeError, UsageError
from sparkmm.factorisations import PCA, SVD
from sparkmm.inputs import matrix, prepare, read
from sparkmm.maths.boosting import Selection
from sparkmm.matrices import Matrix
from sparkmm.planning import Plan
from sparkmm.product import gram, multiply, plan
from sparkmm.results import Check, Product
from sparkmm.selection import Sample, select
from sparkmm.sketches import Sketch, sketch
from sparkmm.statistics import correlation, cosine_similarity, covariance

__version__ = "0.1.0"

__all__ = [
    "PCA",
    "SVD",
    "Check",
    "DataError",
    "Matrix",
    "Plan",
    "Product",
    "Sample",
    "Selection",
    "Sketch",
    "SparkError",
    "SparkMMError",
    "TooLargeError",
    "UsageError",
    "correlation",
    "cosine_similarity",
    "covariance",
    "gram",
    "matrix",
    "multiply",
    "norm",
    "pca",
    "plan",
    "plots",
    "prepare",
    "read",
    "select",
    "session",
    "sketch",
    "svd",
]

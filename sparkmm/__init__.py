"""Multiply and decompose large matrices by sampling, with error bars, on Apache Spark or in this process.

The names in ``__all__`` are the public interface. The submodules, but for `plots`, are private.
"""

from sparkmm import old_pickles, plots
from sparkmm.api.inputs import matrix, prepare, read, upgrade
from sparkmm.api.matrices import Matrix
from sparkmm.api.nearest import nearest
from sparkmm.api.nearest_result import Neighbours
from sparkmm.api.pca_result import PCA
from sparkmm.api.plans import Plan
from sparkmm.api.product_result import Check, Product
from sparkmm.api.products import gram, multiply, plan
from sparkmm.api.qr import QR, LeastSquares, lstsq, qr
from sparkmm.api.select import Sample, select
from sparkmm.api.sketch import Sketch, sketch
from sparkmm.api.statistics import correlation, cosine_similarity, covariance
from sparkmm.api.svd import norm, pca, svd
from sparkmm.api.svd_result import SVD
from sparkmm.engine import session
from sparkmm.errors import DataError, SparkError, SparkMMError, TooLargeError, UsageError
from sparkmm.maths.boosting import Selection

__version__ = "0.1.0"

__all__ = [
    "PCA",
    "QR",
    "SVD",
    "Check",
    "DataError",
    "LeastSquares",
    "Matrix",
    "Neighbours",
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
    "lstsq",
    "matrix",
    "multiply",
    "nearest",
    "norm",
    "pca",
    "plan",
    "plots",
    "prepare",
    "qr",
    "read",
    "select",
    "session",
    "sketch",
    "svd",
    "upgrade",
]

old_pickles.keep_loading(globals())

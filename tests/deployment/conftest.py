import numpy as np
import pytest

from tests.support import skewed


@pytest.fixture
def x(cluster, rng):
    """The matrix that the cluster's programs read."""
    x = skewed(rng, 40_000, 100)
    np.save(cluster.data / "x.npy", x)
    return x

import threading
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparkmm.maths import blas
from tests.support import assert_close

sides = st.integers(0, 9)


@given(sides, sides, sides, st.sampled_from(["C", "F"]), st.sampled_from([np.float32, np.float64]), st.booleans())
def test_products_are_added_in_place(terms, m, p, order, dtype, strided):
    rng = np.random.default_rng([terms, m, p])
    a, b = (rng.normal(size=(2 * terms, width)).astype(dtype, order) for width in (m, p))
    a, b = (x[::2] if strided else x[:terms] for x in (a, b))
    total, square = np.ones((m, p)), np.ones((m, m))
    blas.add_product(total, a, b)
    blas.add_gram(square, a)
    a, b = a.astype(float), b.astype(float)
    assert_close(total, 1 + a.T @ b)
    assert_close(square, 1 + np.triu(a.T @ a))


@pytest.mark.parametrize(
    "total",
    [np.zeros((3, 2)).T, np.zeros((2, 3), np.int64), np.zeros((3, 3)), np.frombuffer(bytes(48)).reshape(2, 3)],
    ids=["by columns", "integers", "another shape", "read-only"],
)
def test_a_total_that_cannot_be_added_to_is_refused_and_never_copied(total):
    with pytest.raises(ValueError, match="writable array of floats"):
        blas.add_product(total, np.ones((4, 2)), np.ones((4, 3)))


def test_operands_of_different_lengths_are_refused():
    with pytest.raises(ValueError, match="4 and 5 rows"):
        blas.add_product(np.zeros((2, 3)), np.ones((4, 2)), np.ones((5, 3)))


def test_other_threads_run_during_a_product():
    """Python can see a total that is only partly summed if the call lets go of the global lock, and only then."""
    a = np.ones((20_000, 500))
    total, seen = np.zeros((500, 500)), set()
    adding = threading.Thread(target=blas.add_product, args=(total, a, a))
    adding.start()
    while adding.is_alive():
        seen.add(float(total[0, 0]))
        time.sleep(0.001)
    assert seen - {0, len(a)}
    assert total[0, 0] == len(a)

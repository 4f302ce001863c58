import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from sparkmm.maths import blocks, kernels, norms
from sparkmm.maths.blocks import Block
from sparkmm.maths.coverage import Coverage
from tests.support import assert_close, dense

seeds = st.integers(0, 2**32)
index_sets = st.sets(st.integers(0, 40)).map(lambda ids: np.array(sorted(ids), np.int64))


def block_of(seed, index, width, is_sparse):
    rng = np.random.default_rng(seed)
    data = rng.normal(size=(len(index), width)) * (rng.random((len(index), width)) < 0.5)
    return Block(index, sparse.csr_array(data) if is_sparse else data)


def pieces(block, step):
    return [block.take(slice(low, low + step)) for low in range(0, len(block), step)]


@given(seeds, index_sets, index_sets, st.integers(1, 9), st.integers(1, 9), st.booleans(), st.booleans())
def test_sum_over_paired_streams_is_the_product(seed, left, right, step_a, step_b, sparse_a, sparse_b):
    a, b = block_of(seed, left, 4, sparse_a), block_of(seed + 1, right, 3, sparse_b)
    totals = [kernels.Sum((4, 3), False, sparse_a and sparse_b) for _ in range(2)]
    for i, (x, y) in enumerate(blocks.in_step(pieces(a, step_a), pieces(b, step_b))):
        totals[i % 2].add(x.data, y.data)
    assert_close(totals[0].merge(totals[1]).result().filled(4), dense(a.filled(41)).T @ dense(b.filled(41)))


@given(seeds, st.integers(1, 300), st.booleans())
def test_a_symmetric_sum_is_exactly_symmetric(seed, width, is_sparse):
    x = block_of(seed, np.arange(5), width, is_sparse).data
    total = kernels.Sum((width, width), True, False)
    total.add(x, x)
    result = total.result().data
    assert np.array_equal(result, result.T)
    assert_close(result, dense(x).T @ dense(x))


@given(seeds, st.lists(st.integers(0, 10), max_size=20), st.booleans())
def test_repeated_rows_add(seed, ids, is_sparse):
    ids = np.array(ids, np.int64)
    data = block_of(seed, ids, 3, is_sparse).data
    expected = np.zeros((11, 3))
    np.add.at(expected, ids, dense(data))
    assert_close(blocks.ordered(ids, data).filled(11), expected)


@given(seeds, index_sets, index_sets, st.booleans())
def test_columns_at_pads_with_zeros(seed, index, wanted, is_sparse):
    data = block_of(seed, index, 20, is_sparse).data
    assert_close(kernels.columns_at(data, wanted), np.pad(dense(data), [(0, 0), (0, 21)])[:, wanted])


@given(st.lists(index_sets, max_size=4))
def test_coverage_finds_a_repeated_row(parts):
    found = Coverage.union([Coverage.of(part) for part in parts])
    counts = np.bincount(np.concatenate([np.zeros(0, np.int64), *parts]))
    assert found.end == len(counts)
    assert (found.repeated is None) == (counts.max(initial=0) < 2)
    assert found.repeated is None or counts[found.repeated] > 1


@given(seeds, st.integers(-300, 300), st.booleans(), st.sampled_from([3, 200]))
def test_norms_hold_at_any_scale(seed, exponent, is_sparse, width):
    block, scale = block_of(seed, np.arange(6), width, is_sparse), 10.0**exponent
    plain = dense(block.data)
    assert_close(norms.row_norms(block.data * scale) / scale, np.linalg.norm(plain, axis=1))
    columns = norms.column_norms(Block(block.index, block.data * scale))
    assert_close(columns.filled(width)[:, 0] / scale, np.linalg.norm(plain, axis=0))


def test_sparse_work_does_not_follow_the_width():
    wide = 2**50
    a = blocks.from_entries([0, 0, 1], [5, wide - 1, 5], [1.0, 2.0, 3.0], wide)
    total = kernels.Sum((wide, wide), True, True)
    total.add(a.data, a.data)
    total.add(a.data, a.data)
    rows, columns, values = blocks.entries(total.result())
    expected = {(5, 5): 20, (5, wide - 1): 4, (wide - 1, 5): 4, (wide - 1, wide - 1): 8}
    assert dict(zip(zip(rows, columns, strict=True), values, strict=True)) == expected


@pytest.mark.parametrize("is_sparse", [False, True])
def test_resized_blocks_keep_their_rows_and_their_limit(monkeypatch, is_sparse):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 500)
    block = block_of(0, np.arange(200), 5, is_sparse)
    resized = list(blocks.resized([block.take(slice(0, 100)), *pieces(block.take(slice(100, 200)), 1)]))
    assert max(piece.nbytes for piece in resized) <= 500
    assert len(resized) < 50
    assert_close(blocks.joined(resized).data, block.data)

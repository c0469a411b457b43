"""The algebra for stacks of matrices and for ragged rows, against one subject at a time."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from jmboost.likelihood import stacks
from jmboost.likelihood.integral.integrand import subspace_of
from jmboost.likelihood.ragged import Ragged, in_blocks, similar_sizes

sizes, seeds = st.integers(1, 4), st.integers(0, 1000)
counts = st.lists(st.integers(0, 5), min_size=1, max_size=8).filter(any)
quick = settings(max_examples=25)


def subjects_first(stack):
    return np.moveaxis(stack, -1, 0)


def assert_each(stack, expected):
    np.testing.assert_allclose(subjects_first(stack), expected, atol=1e-10)


@quick
@given(sizes, sizes, sizes, sizes, seeds)
def test_products_are_those_of_each_subject(rows, inner, columns, n, seed):
    rng = np.random.default_rng(seed)
    left, right = rng.standard_normal((2, rows, inner, n)), rng.standard_normal((2, inner, columns, n))
    a, b = subjects_first(left), subjects_first(right)
    assert_each(stacks.product(left, right), a @ b)
    assert_each(stacks.transposed_product(left.swapaxes(1, 2), right), a @ b)
    assert_each(stacks.product_transposed(left, right.swapaxes(1, 2)), a @ b)
    assert_each(stacks.times(left, right[:, :, 0]), (a @ b)[..., 0])
    assert_each(stacks.transposed_times(left.swapaxes(1, 2), right[:, :, 0]), (a @ b)[..., 0])
    assert_each(stacks.square(left), a @ a.swapaxes(2, 3))
    assert_each(stacks.column_squares(left), (a**2).sum(axis=2))
    assert_each(stacks.common_product(left[..., 0], right), a[0] @ b)
    assert_each(stacks.combine(left[0, :, :, 0], right[0]), a[0, 0] @ b[:, 0])
    np.testing.assert_allclose(stacks.inner_products(right[0], right[1]), (b[:, 0] @ b[:, 1].swapaxes(1, 2)).sum(0))


@quick
@given(sizes, sizes, seeds)
def test_the_algebra_of_symmetric_matrices(size, n, seed):
    rng = np.random.default_rng(seed)
    precision = stacks.plus_identity(stacks.square(3 * rng.standard_normal((2, size, size, n))))
    p, common, root = subjects_first(precision), rng.standard_normal((2, size, size)), stacks.inverse_root(precision)
    assert_each(stacks.square(root), np.linalg.inv(p))
    assert not np.tril(subjects_first(root), -1).any()
    assert_each(stacks.sandwich(common, precision), common.swapaxes(1, 2) @ p @ common)
    assert_each(stacks.diagonal(precision), p.diagonal(axis1=2, axis2=3))
    expected = sum(np.multiply.outer(p[i, 1], root[1, :, :, i]) for i in range(n))
    np.testing.assert_allclose(stacks.kronecker_sum(precision, root)[1], expected, atol=1e-10)


@quick
@given(st.integers(3, 7), st.integers(0, 7), seeds)
def test_the_span_has_the_rank_of_the_loadings_and_reproduces_them(effects, rank, seed):
    rng = np.random.default_rng(seed)
    loading = stacks.product(rng.standard_normal((effects, rank, 3)), rng.standard_normal((rank, 9, 3)))
    span = subspace_of(loading)
    assert len(span.loading) == np.clip(rank, 1, effects) and span.is_complete == (rank >= effects)
    np.testing.assert_allclose(stacks.product(span.basis, span.loading), loading, atol=1e-8)
    if rank:
        assert_each(stacks.transposed_product(span.basis, span.basis), [np.eye(len(span.loading))] * 3)


@quick
@given(counts, st.data())
def test_ragged_rows_stay_with_their_subjects(counts, data):
    ragged = Ragged(np.array(counts))
    own = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
    assert Ragged.of(ragged.subject, len(counts)).counts.tolist() == counts
    values = np.sqrt(np.arange(2.0 * len(ragged))).reshape(-1, 2)
    np.testing.assert_allclose(ragged.sums(values), [values[rows].sum(axis=0) for rows in own])
    np.testing.assert_allclose(ragged.sums(values[:, 0]), ragged.sums(values)[:, 0])

    subjects = np.array(data.draw(st.lists(st.integers(0, len(counts) - 1), min_size=1, max_size=10)))
    taken, rows = ragged.take(subjects)
    assert rows.tolist() == [row for subject in subjects for row in own[subject]]
    assert taken.counts.tolist() == [counts[subject] for subject in subjects]
    cells, is_real = ragged.padded(subjects)
    assert cells.T[is_real.T].tolist() == rows.tolist()
    assert (np.diff(is_real.astype(int), axis=0) >= 0).all()  # the padding is at the top


@quick
@given(st.lists(st.integers(1, 300), min_size=1, max_size=40), st.integers(1, 50), st.floats(0, 500))
def test_blocks_and_groups_hold_every_item_once(sizes, most, overhead):
    items = np.arange(len(sizes))
    blocks, groups = in_blocks(items, most), similar_sizes(np.array(sizes), overhead)
    assert np.concatenate(blocks).tolist() == items.tolist() and max(map(len, blocks)) <= most
    assert sorted(np.concatenate(groups)) == items.tolist() and all(map(len, groups))


def test_one_long_subject_does_not_pad_the_others():
    assert [len(group) for group in similar_sizes(np.append(np.full(1000, 10), 2000), 12_000)] == [1000, 1]

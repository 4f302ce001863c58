import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sparkmm.distributed import terms
from sparkmm.maths import boosting, bounds, deflation, sampling, weights
from tests.support import LEVEL

NONE = np.zeros(0, np.int64)
masses = st.lists(st.sampled_from([0.0, 1e-9, 0.5, 1.0, 3.0, 1e9]), min_size=1, max_size=60).filter(any).map(np.array)


def test_draws_follow_the_probabilities(rng):
    chances = rng.random(700) ** 3 + 0.01
    chances[::7] = 0
    chances /= chances.sum()
    ids, _ = terms.picker(terms.given(chances))(rng.random(200_000))
    counts, live = np.bincount(ids, minlength=700), chances > 0
    assert not counts[~live].any()
    assert stats.chisquare(counts[live], 200_000 * chances[live]).pvalue > LEVEL
    tilted = chances[live] ** 0.95
    assert stats.chisquare(counts[live], 200_000 * tilted / tilted.sum()).pvalue < LEVEL


@given(masses, st.sampled_from([1, 4, 64]), st.sampled_from([2, 1000]))
def test_segments_do_not_change_a_draw(mass, span, most_heavy):
    uniforms = np.random.default_rng(0).random(100)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(weights, "segment_span", lambda count: span)
        patch.setattr(weights, "MOST_HEAVY", most_heavy)
        ids, chances = terms.picker(terms.given(mass))(uniforms)
    assert np.array_equal(ids, np.searchsorted(np.cumsum(mass), uniforms * mass.sum(), side="right"))
    np.testing.assert_allclose(chances, mass[ids] / mass.sum())


def test_the_tail_survives_beside_far_heavier_terms():
    drawn_from = terms.given(np.array([1.0, 1e30, 3.0, 2e30]))
    assert drawn_from.index.tails[2] == 4
    ids, chances = terms.picker(drawn_from, 2)(np.array([0.0, 0.2, 0.3, 0.999]))
    assert ids.tolist() == [0, 0, 2, 2]
    assert chances.tolist() == [0.25, 0.25, 0.75, 0.75]


def test_the_heavy_count_minimises_the_variance(rng):
    mass = rng.pareto(0.8, 3000)
    tails = mass.sum() - np.append(0, np.cumsum(np.sort(mass)[::-1]))
    best = min(range(1000 - weights.FEWEST_DRAWS + 1), key=lambda h: tails[h] ** 2 / (1000 - h))
    assert terms.given(mass).index.heavy_count(1000) == best > 0


def test_a_tie_is_never_split():
    mass = np.concatenate([np.full(50, 1e6) * (1 + 1e-15 * np.arange(50)), np.ones(1000)])
    index = terms.given(mass).index
    assert index.heavy_count(weights.FEWEST_DRAWS + 30) == 0
    assert index.heavy_count(weights.FEWEST_DRAWS + 60) == 50


def test_batching_does_not_change_the_draws(monkeypatch):
    def draw():
        return sampling.draw(sampling.uniform_picker(50), 1000, 3, 9, 0, NONE).weights.toarray()

    whole = draw()
    monkeypatch.setattr(sampling, "_BATCH", 1)
    np.testing.assert_allclose(draw(), whole)
    np.testing.assert_allclose(whole.sum(axis=1), 50)
    assert not np.allclose(whole[0], whole[1])


def test_the_proven_bound_is_the_published_one():
    eta = 1 + np.sqrt(2 * np.log(100))
    assert bounds.Spread(7.0, 7.0).radius(400, 0.01) == pytest.approx(7 * eta / 20)
    assert bounds.Spread(7.0, 1e9).radius(400, 0.01) == pytest.approx(7 * 10 / 20)
    assert bounds.Spread(1.0, 1.0).draws_for(0.1, 0.01) == np.ceil(100 * eta**2)


def test_boosting_is_chosen_only_where_it_saves_draws():
    assert bounds.Spread(1.0, 1.0).cheapest_repetitions(1e-9) == 1
    assert bounds.Spread(1.0, 1e9).cheapest_repetitions(0.1) == 1
    assert bounds.Spread(1.0, 1e9).cheapest_repetitions(1e-6) > 1


@pytest.mark.parametrize("repetitions", [1, 2, 5, 47])
def test_allowed_failure_inverts_the_binomial_tail(repetitions):
    failure = boosting.allowed_failure(repetitions, 0.01)
    majority = repetitions // 2 + 1
    assert stats.binom.cdf(majority - 1, repetitions, 1 - failure) == pytest.approx(0.01)


@given(st.integers(0, 2**32), st.integers(1, 7), st.floats(3.5, 1e3))
def test_the_vote_rejects_a_planted_minority(seed, bad, far):
    rng = np.random.default_rng(seed)
    errors = rng.normal(size=(2 * bad + 1, 12))
    errors *= rng.random((len(errors), 1)) / np.linalg.norm(errors, axis=1, keepdims=True)
    errors[:bad] = far * np.eye(12)[0]  # they agree with each other exactly, and come first
    estimates = rng.normal(size=12) + errors
    chosen = boosting.vote(estimates @ estimates.T)
    assert chosen.winner >= bad
    assert chosen.votes[chosen.winner] > len(errors) / 2
    expected = np.linalg.norm(errors[:, None] - errors, axis=2)
    np.testing.assert_allclose(chosen.distances, expected, atol=1e-6 * far)


def test_the_vote_follows_a_planted_majority():
    estimates = np.array([[0.1], [-0.1], [50.0], [50.0], [50.1]])
    assert boosting.vote(estimates @ estimates.T).winner >= 2


@given(st.integers(1, 2**62), st.sampled_from([0, 8, 16_000, 2**30]))
def test_the_pilot_is_distinct_terms_from_all_over(count, row_bytes):
    ids = deflation.pilot_ids(count, row_bytes)
    assert 0 <= ids[0] <= count // 2 <= ids[-1] + 1 <= count
    assert np.all(np.diff(ids) > 0)

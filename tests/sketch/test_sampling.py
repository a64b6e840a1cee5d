import numpy as np
import pytest

from wgc_mpi.sketch.sampling import sample_blocks, sample_by_leverage


def draw_one_by_one(probabilities, distinct, rng):
    counts = np.zeros(len(probabilities))
    while np.count_nonzero(counts) < distinct:
        counts[np.searchsorted(probabilities.cumsum(), rng.random())] += 1
    return counts


def test_counts_have_the_law_of_drawing_until_k_distinct_blocks():
    mass, rng, trials = np.array([0.5, 0.25, 0.1, 0.1, 0.04, 0.01]), np.random.default_rng(0), 6000
    expected = np.array([draw_one_by_one(mass, 3, rng) for _ in range(trials)])
    found = np.zeros_like(expected)
    for row in found:
        sample = sample_blocks(7 * mass, 3, rng)
        row[sample.blocks] = sample.counts
    assert (np.count_nonzero(found, axis=1) == 3).all()
    for statistic in (np.sign, np.abs, np.square):
        a, b = statistic(found), statistic(expected)
        standard_error = np.sqrt((a.var(axis=0) + b.var(axis=0)) / trials)
        assert (abs(a.mean(axis=0) - b.mean(axis=0)) < 4 * standard_error).all()


@pytest.mark.parametrize("rest", [1e-12, 1e-200])
def test_one_block_with_nearly_all_the_mass(rest):
    sample = sample_blocks(np.array([1, rest, rest, rest]), 3, np.random.default_rng(0))
    assert len(sample.blocks) == 3 and sample.counts[0] > 1e-3 / rest
    assert sample.normalized_factors()[0] == pytest.approx(1)


def test_fewer_blocks_with_mass_than_asked_for():
    sample = sample_blocks(np.array([0, 2.0, 0, 1.0]), 3, np.random.default_rng(0))
    assert sample.blocks.tolist() == [1, 3]


def test_unweighted_keeps_the_blocks():
    mass = np.arange(1.0, 41) ** 3
    weighted = sample_blocks(mass, 20, np.random.default_rng(5))
    unweighted = sample_blocks(mass, 20, np.random.default_rng(5), weighted=False)
    assert (weighted.blocks == unweighted.blocks).all()
    assert weighted.counts.max() > 1 and (unweighted.counts == 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("distinct", [2, 4, 7])
def test_the_default_factors_are_unbiased_where_the_papers_are_not(distinct):
    leverage, rng, trials = 0.01 * 1.5 ** np.arange(10), np.random.default_rng(0), 6000

    def bias(draw):
        factors = np.zeros((trials, len(leverage)))
        for row in factors:
            sample = draw(leverage, distinct, rng)
            assert len(sample.blocks) == distinct
            row[sample.blocks] = sample.normalized_factors()
        return np.abs(factors.mean(axis=0) - 1) / (factors.std(axis=0) / trials**0.5 + 1e-12)

    assert bias(sample_by_leverage).max() < 4 < bias(sample_blocks).max()


def test_heavy_blocks_are_certain_and_count_once():
    leverage = np.append(np.full(18, 0.01), [0.4, 0.08])  # the last is heavy once the first is out
    for seed in range(20):
        sample = sample_by_leverage(leverage, 5, np.random.default_rng(seed))
        assert sample.blocks[-2:].tolist() == [18, 19] and len(sample.blocks) == 5
        assert sample.normalized_factors()[-2:].tolist() == [1, 1]
        assert sample.normalized_factors().sum() == pytest.approx(20)


def test_few_blocks_with_leverage_are_all_certain():
    sample = sample_by_leverage(np.array([0, 2.0, 0, 1.0]), 3, np.random.default_rng(0))
    assert sample.blocks.tolist() == [1, 3] and sample.normalized_factors().tolist() == [1, 1]

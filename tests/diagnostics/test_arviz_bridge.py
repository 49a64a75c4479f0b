import numpy as np
import pytest
from scipy import stats

from cspcr_ppl.diagnostics.arviz_bridge import mixing, pareto_k


@pytest.mark.parametrize("k", [0.2, 0.5, 0.9, 1.5])
def test_pareto_k_of_a_known_tail(k):
    weights = stats.genpareto.rvs(k, size=200_000, random_state=0)
    assert pareto_k(np.log(weights)) == pytest.approx(k, abs=0.15)


@pytest.mark.parametrize("values", [[0.0], [0.0, -np.inf], [-1.0, 0.3, 2.0], [0.0, 1e-12, 3e-13]])
def test_few_valued_weights_have_no_tail(values):
    assert pareto_k(np.random.default_rng(0).choice(values, 500)) is None


def test_mixing_tells_good_chains_from_stuck_ones():
    draws = np.random.default_rng(0).normal(size=(4, 300, 2))
    rhat, ess = mixing({"a": draws, "levels": np.ones((4, 300))})
    assert rhat < 1.02 and ess > 800
    rhat, ess = mixing({"a": draws + np.arange(4)[:, None, None]})
    assert rhat > 1.3 and ess < 30
    assert mixing({"a": draws[:1].cumsum(axis=1)})[1] < 30

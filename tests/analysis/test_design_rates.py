"""Size, power and coverage with clusters, censoring, survey weights, gaps and many candidates."""

from functools import partial

import numpy as np
import pytest

import cspcr_ppl as cs
from tests.analysis import field, public
from tests.analysis.test_rates import rejects, results
from tests.rates import most_by_chance, rate

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::cspcr_ppl.ReliabilityWarning")]


def runs(make, replicates, truth=0.0, options=None, **knobs):
    """The rates of rejection and of coverage."""
    name = f"{make.__name__} {knobs | (options or {}) or ''}"
    found = results(partial(make, **knobs), replicates, **options or {})
    pairs = np.array([(r.pvalue < 0.05, r.effect.low < truth < r.effect.high) for r in found])
    return rate(f"{name}: rejects", pairs[:, 0]), rate(f"{name}: covers", pairs[:, 1])


def test_size_with_x_given_by_cluster():
    assert 0.03 <= runs(field.clustered, 1000)[0] <= 0.07


def test_size_with_ten_clusters():
    def ten_clusters(rng):
        """An X that is constant in a population is refused, so such a draw is made again."""
        tables = field.clustered(rng, count=10)
        return tables if min(table.x.nunique() for table in tables[:2]) == 2 else ten_clusters(rng)

    assert runs(ten_clusters, 300)[0] <= most_by_chance(0.05, 300)


@pytest.mark.parametrize(
    "knobs", [{"spanning": True}, {"by_cluster": False}, {"binary": True}], ids=str
)
def test_size_with_other_clusters(knobs):
    assert runs(field.clustered, 300, **knobs)[0] <= most_by_chance(0.05, 300)


def test_a_placebo_by_school_in_star():
    source, target, roles = public.classes()

    def make(rng):
        arms = dict(enumerate(rng.integers(2, size=100)))
        tables = (t.assign(placebo=t.schoolidk.astype(int).map(arms)) for t in (source, target))
        return *tables, roles | {"x": "placebo", "cluster": "schoolidk"}

    assert rate("STAR, placebo by school", rejects(results(make, 1000))) <= 0.07


def test_size_with_censoring():
    size, coverage = runs(field.censored, 1000)
    assert size <= 0.07 and 0.92 <= coverage <= 0.98


@pytest.mark.parametrize("knobs", [{}, {"staggered": True}], ids=str)
def test_coverage_with_censoring(knobs):
    coverage = runs(field.censored, 500, field.restricted_effect(0.5), effect=0.5, **knobs)[1]
    assert 0.92 <= coverage <= 0.98


def test_size_with_tied_times():
    assert runs(field.censored, 300, yearly=True)[0] <= most_by_chance(0.05, 300)


def test_coverage_with_survey_weights():
    assert 0.92 <= runs(field.surveyed, 1000, field.surveyed_effect(0.25), effect=0.25)[1] <= 0.98


@pytest.mark.xfail(strict=True, raises=AssertionError, reason="0.072 ± 0.008 are rejected")
def test_size_with_weights_that_depend_on_y():
    assert runs(field.surveyed, 1000, by_outcome=True)[0] <= most_by_chance(0.05, 1000)


def test_size_with_gaps_in_a_trial():
    assert runs(field.gappy, 1000)[0] <= 0.07


@pytest.mark.parametrize(
    "knobs", [{"column": "v"}, {"confounded": True}, {"by_value": True}, {"binary": True}], ids=str
)
def test_size_with_other_gaps(knobs):
    assert runs(field.gappy, 300, **knobs)[0] <= most_by_chance(0.05, 300)


def test_indicate_has_more_power_than_drop():
    def dropping(rng, effect):
        source, target, roles = field.gappy(rng, effect)
        return source, target, roles | {"missing": "drop"}

    kept, dropped = (runs(make, 500, 0.28, effect=0.4)[0] for make in (field.gappy, dropping))
    assert kept > dropped


def screens():
    tables = (field.candidates(np.random.default_rng([1, k])) for k in range(30))
    found = [cs.screen(source, target, **roles).table for source, target, roles in tables]
    return np.array([table.pvalue for table in found]), np.array([t.qvalue for t in found]) <= 0.1


def test_a_screen_keeps_its_false_discovery_rate():
    (pvalues, found), real = screens(), np.isin(np.arange(100), field.matters_in_target(100))
    shares = found[:, ~real].sum(axis=1) / np.maximum(found.sum(axis=1), 1)
    error = shares.std(ddof=1) / np.sqrt(len(shares))
    print(f"\nRATE screen: false discoveries {shares.mean():.3f} ± {error:.3f}", end="")
    assert shares.mean() <= 0.1 + 2 * error
    assert rate("screen: nulls at 0.05", pvalues[:, ~real].ravel() < 0.05) <= 0.06
    assert rate("screen: finds target-only effects", found[:, :50:5].ravel()) >= 0.8
    assert rate("screen: source-only at 0.05", pvalues[:, 50::5].ravel() < 0.05) <= 0.08

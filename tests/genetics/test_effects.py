"""The vectorised test against separate fits for each SNP."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cspcr_ppl as cs
from cspcr_ppl import genetics
from cspcr_ppl.genetics import effects, regression, windows
from cspcr_ppl.genetics.joining import join
from cspcr_ppl.genetics.names import Names
from cspcr_ppl.genetics.phenotypes import gather
from cspcr_ppl.genetics.products import Products
from cspcr_ppl.genetics.regression import LeastSquares, imputed
from cspcr_ppl.genetics.shift import SurrogateShift
from cspcr_ppl.stats.engine import Correction, TargetRows, two_sums
from cspcr_ppl.stats.nuisance import Centring, OutcomeFit
from tests.genetics.support import ROLES, linked_calls, run, study


def fit(columns, response):
    design = np.c_[columns, np.ones(len(columns))]
    slopes = np.linalg.lstsq(design, response)[0]
    return slopes, response - design @ slopes


def test_design_equals_separate_regressions_despite_collinear_columns():
    rng = np.random.default_rng(0)
    free, y = rng.normal(size=(50, 4)), rng.normal(size=50)
    design = LeastSquares(free, free[:, :1] - free[:, 1:2], np.full((50, 1), 0.1))
    assert design.df == 45
    assert list(design.unexplained_squares > 0) == [False, False, True, True, False, False]
    np.testing.assert_allclose(design.residuals(y), fit(free, y)[1])
    np.testing.assert_allclose(design.slopes(y)[2:4], fit(free, y)[0][2:4])
    np.testing.assert_allclose(
        design.unexplained([3])[0],
        fit(free[:, :3], free[:, 3])[1],
    )


def test_imputation_uses_the_neighbours():
    rng = np.random.default_rng(0)
    calls = linked_calls(rng, 2000, np.full(6, 0.4), correlation=0.95)
    missing = rng.random(calls.shape) < 0.1
    errors = imputed(np.where(missing, -1, calls), np.empty((2000, 0))) - calls
    assert not errors[~missing].any()
    assert errors[missing].var() < 0.5 * calls.var()


def fitted(genotypes, frame):
    table = gather(frame, **ROLES, v=["v"], z=[], notes=[])
    cohort, _ = join(table, [Names("the genotypes", genotypes.samples)], [], [])
    return effects.Fits.build(cohort, genotypes.calls.T)


def test_estimates_equal_the_engines():
    genotypes, frame = study()
    fits, tested = (
        fitted(genotypes, frame.assign(v=frame.v + (frame.group == "target"))),
        [3, 7, 11],
    )
    found, cohort = effects.estimate(fits, np.array(tested), np.array([], int)), fits.cohort
    unexplained = fits.source.unexplained(tested)
    weights = SurrogateShift(cohort, fits.source, fits.target).weights(tested, unexplained)[0]

    calls, basis = genotypes.calls, np.r_[cohort.source.basis, cohort.target.basis]
    outcome = OutcomeFit(np.c_[np.ones(1300), calls, basis], cohort.y)
    for k, snp in enumerate(tested):
        others = np.c_[np.ones(1300), np.delete(calls, snp, axis=1)]
        centring = Centring(others, np.full(400, 1 / 400))
        trend = centring(1.0 * calls[:, [snp]])[900:]
        # The scan centres the source's contrast in the source, and scales it to one allele.
        spread = np.mean(trend**2)
        scaled = weights[k] * spread / (weights[k] @ unexplained[k] ** 2)
        # It does not hold that contrast to the target's range, so its size goes in the weights.
        signs = np.sign(unexplained[k, :, None]) * 0.1
        correction = Correction(
            scaled * np.abs(unexplained[k]) * 10, signs, outcome.residuals, fit=outcome
        )
        influence = two_sums(TargetRows(centring, trend, outcome.mean[900:], 1), correction, True)
        assert found["effect"][k] == pytest.approx(influence.total[0] / spread, rel=1e-6)
        # The scan takes the larger of two variances, where the engine floors one at 0.9 of another.
        assert found["error"][k] == pytest.approx(influence.errors[0] / spread, rel=0.06)


@pytest.fixture(scope="module")
def large_study():
    genotypes, frame = study(source=3000, target=1500)
    return genotypes, frame, run(genotypes, frame)


@pytest.mark.parametrize("snp", [4, 12, 20, 25])
def test_a_snp_agrees_with_the_one_call(snp, large_study):
    genotypes, frame, scanned = large_study
    row = scanned.table.iloc[snp - 1]
    table = frame.join(pd.DataFrame(genotypes.calls).add_prefix("g"))
    z = [f"g{k}" for k in range(30) if k != snp - 1]
    effect = cs.shifted_ci_test(
        table[:3000], table[3000:], x=f"g{snp - 1}", y="y", z=z, v="v"
    ).effect
    assert row["BETA"] == pytest.approx(effect.estimate, abs=effect.se)
    assert 0.8 < row["SE"] / effect.se < 1.05  # The one call's effect keeps all of α's rest.


@pytest.mark.parametrize("shift", [0, 1])
def test_the_variance_is_near_that_of_two_fits(shift):
    rng, in_target = np.random.default_rng(0), np.arange(3000) >= 2000
    calls, v = rng.binomial(2, 0.3, (3000, 40)), rng.normal(shift * in_target)
    frame = pd.DataFrame({"id": range(3000), "v": v, "y": rng.normal(0.5 * v)})
    frame["group"] = np.where(in_target, "target", "source")
    table = run(genetics.Genotypes(calls, frame["id"]), frame).table
    spread = [
        np.diag(np.linalg.inv(np.cov(calls[rows].T))) / rows.sum()
        for rows in (~in_target, in_target)
    ]
    assert np.median(table["SE"] ** 2 / (spread[0] + 0.25 * spread[1])) < 1.2


def test_weights_move_v_towards_the_targets():
    genotypes, frame = study(source=40_000, target=40_000, snps=20)
    frame["v"] = np.random.default_rng(1).normal(
        0.3 * genotypes.calls[:, 3] * (frame.group == "target")
    )
    fits, tested = fitted(genotypes, frame), np.array([3])
    shift = SurrogateShift(fits.cohort, fits.source, fits.target)
    roots = np.sqrt(shift.weights(tested, fits.source.unexplained(tested))[0][0])
    design = np.c_[genotypes.calls[:40_000], np.ones(40_000)] * roots[:, None]
    assert np.linalg.lstsq(design, frame["v"][:40_000] * roots)[0][3] == pytest.approx(
        0.3, abs=0.05
    )


def test_single_precision_gives_the_same_table(monkeypatch):
    genotypes, frame = study(source=3000, target=1500)
    frame = frame.assign(v=np.exp(frame.v / 2), twin=genotypes.calls[:, 7], age=frame.index % 50)
    exact = run(genotypes, frame, z=["twin", "age"]).table
    monkeypatch.setattr(regression, "_DOUBLE_PEOPLE", 0)
    rough = run(genotypes, frame, z=["twin", "age"]).table
    assert exact["P"].isna().tolist() == [k == 7 for k in range(30)]
    np.testing.assert_allclose(rough["LOG10P"], exact["LOG10P"], rtol=1e-3, atol=1e-3)


def literal(cohort, calls, snp, given, carried):
    """The fit of Y on the SNP and the carriers, its slope in the target, and that slope's error."""
    source, target = calls[:900], calls[900:]
    carriers = np.c_[source[:, [snp, *carried]], cohort.source.basis]
    slopes, residuals = fit(np.c_[carriers, source[:, given]], cohort.y)
    slopes, width = slopes[: carriers.shape[1]], carriers.shape[1] + len(given) + 1
    carriers = fit(source[:, given], carriers)[1]
    through, left = fit(
        target[:, [snp, *given]], np.c_[target[:, [snp, *carried]], cohort.target.basis]
    )
    variance = through[0] @ np.linalg.solve(carriers.T @ carriers, through[0])
    variance *= residuals @ residuals / (900 - width)
    spread = np.sum(fit(target[:, given], target[:, snp])[1] ** 2)
    variance += np.sum((left @ slopes) ** 2) / (400 - len(given) - 2) / spread
    return through[0] @ slopes, np.sqrt(variance)


@pytest.mark.parametrize("carried", [[], [3, 26]])
def test_plain_estimates_equal_separate_regressions(carried):
    genotypes, frame = study()
    cohort, calls = fitted(genotypes, frame).cohort, genotypes.calls
    products, rows = Products(cohort, calls.T), np.arange(8, 22)

    def assert_equal(effects, expected):
        columns = effects.columns()
        np.testing.assert_allclose(np.c_[columns["effect"], columns["error"]], expected, atol=2e-4)

    expected = [literal(cohort, calls, snp, [0, 25], carried) for snp in rows]
    assert_equal(products.effects(rows, [0, 25], carried), expected)
    expected = [
        (np.nan, np.nan) if snp == 19 else literal(cohort, calls, 19, [0, 25, snp], carried)
        for snp in rows
    ]
    assert_equal(products.given_each(19, rows, [0, 25], carried), expected)
    expected = [literal(cohort, calls, snp, list(rows[rows != snp]), []) for snp in rows[2:6]]
    assert_equal(products.effects_among(rows, np.arange(2, 6)), expected)


def test_the_plain_estimates_pass_on_all_that_could_matter(monkeypatch):
    genotypes, frame = study(source=3000, target=1500, snps=400)
    screened = run(genotypes, frame).table
    monkeypatch.setattr(windows, "net", lambda *_: np.inf)
    full = run(genotypes, frame).table
    matters = full["P"] < 0.04
    np.testing.assert_allclose(screened["P"][matters], full["P"][matters], rtol=1e-6)
    assert 0.99 < (screened["BETA"] / screened["SE"]).corr(full["BETA"] / full["SE"]) < 1 - 1e-6


def test_without_v_the_scan_is_close_to_students_test():
    genotypes, frame = study(source=3000)
    calls, y = genotypes.calls[:3000], frame["y"][:3000]
    slopes, residuals = fit(calls, y)
    errors = residuals.std() * np.sqrt(np.diag(np.linalg.inv(np.cov(calls.T))) / 3000)
    table = run(genotypes, frame.drop(columns="v")).table
    null = np.abs(slopes[:30] / errors) < 4
    signed = stats.norm.isf(table["P"] / 2) * np.sign(table["BETA"])
    assert np.corrcoef(signed[null], (slopes[:30] / errors)[null])[0, 1] > 0.95
    np.testing.assert_allclose(table["SE"], errors, rtol=0.15)

"""The vectorised test against separate fits for each SNP."""

import numpy as np
import pytest
from scipy import stats

from cspcr_ppl.genetics import effects
from cspcr_ppl.genetics.cohort import join
from cspcr_ppl.genetics.names import Names
from cspcr_ppl.genetics.phenotypes import gather
from cspcr_ppl.genetics.regression import LeastSquares, imputed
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
        design.slope_weights([3])[:, 0] * design.unexplained_squares[3],
        fit(free[:, :3], free[:, 3])[1],
    )


def test_imputation_uses_the_neighbours():
    rng = np.random.default_rng(0)
    calls = linked_calls(rng, 2000, np.full(6, 0.4), correlation=0.95)
    missing = rng.random(calls.shape) < 0.1
    errors = imputed(np.where(missing, -1, calls), np.empty((2000, 0))) - calls
    assert not errors[~missing].any()
    assert errors[missing].var() < 0.5 * calls.var()


def test_estimates_equal_a_literal_sum_over_rows():
    genotypes, frame = study()
    table = gather(frame, **ROLES, v=["v"], z=[], notes=[])
    cohort, _ = join(table, [Names("the genotypes", genotypes.samples)], [], [])
    source, target = np.split(genotypes.calls.astype(float), [900])
    fits, tested = effects.Fits.build(cohort, source, target), np.array([3, 7, 11, 19])
    labels = np.tanh(2 * fits.unexplained(tested))
    found = effects.estimate(cohort, fits, tested, labels, tested[:0])
    weights = effects._SurrogateWeights(
        cohort, fits, fits.target, tested, fits.unexplained(tested)
    ).weights

    slopes, residuals = fit(np.c_[source, cohort.source.basis], cohort.y)
    through_v = fit(target, cohort.target.basis @ slopes[30:-1])[0]
    for k, snp in enumerate(tested):
        unexplained = fit(np.delete(source, snp, axis=1), source[:, snp])[1]
        expected_y = (slopes[snp] + through_v[snp]) * unexplained
        rows = labels[:, k] * (weights[:, k] * residuals + expected_y)
        assert found["effect"][k] == pytest.approx(rows.sum() / (labels[:, k] @ unexplained))


def test_weights_give_the_source_the_targets_effects_on_v():
    genotypes, frame = study(source=40_000, target=40_000, snps=20)
    table = gather(frame, **ROLES, v=["v"], z=[], notes=[])
    cohort, _ = join(table, [Names("the genotypes", genotypes.samples)], [], [])
    source, target = np.split(genotypes.calls.astype(float), 2)
    fits, tested = effects.Fits.build(cohort, source, target), np.array([3, 11])
    weights = effects._SurrogateWeights(
        cohort, fits, fits.target, tested, fits.unexplained(tested)
    ).weights
    for snp, truth, roots in zip(tested, [0, 0.8], np.sqrt(weights.T), strict=True):
        design = np.c_[source, np.ones(len(source))] * roots[:, None]
        slope = np.linalg.lstsq(design, frame["v"][:40_000] * roots)[0][snp]
        assert slope == pytest.approx(truth, abs=0.08)


def test_without_v_the_scan_is_close_to_students_test():
    genotypes, frame = study(source=3000)
    calls, y = genotypes.calls[:3000], frame["y"][:3000]
    slopes, residuals = fit(calls, y)
    errors = residuals.std() * np.sqrt(np.diag(np.linalg.inv(np.cov(calls.T))) / 3000)
    table = run(genotypes, frame.drop(columns="v")).table
    null = np.abs(slopes[:30] / errors) < 4
    deviates = stats.norm.isf(table["P"] / 2) * np.sign(table["BETA"])
    assert np.corrcoef(deviates[null], (slopes[:30] / errors)[null])[0, 1] > 0.95
    np.testing.assert_allclose(table["SE"], errors, rtol=0.15)

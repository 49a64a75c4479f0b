"""The search for terms, on responses whose shape is known."""

import numpy as np
import pytest
from scipy import special

from cspcr_ppl.learners.classifier import classified_log_ratio
from cspcr_ppl.learners.dictionary import Dictionary
from cspcr_ppl.learners.selection import select_logistic, select_terms
from cspcr_ppl.learners.terms import evaluate, from_table, to_table
from cspcr_ppl.learners.thresholds import sharpened_score
from cspcr_ppl.stats.projection import Projection

SHAPES = {
    "step": lambda z: 1.5 * (z[:, 0] > 0.83),
    "kink": lambda z: np.abs(z[:, 1] - 0.4),
    "logarithm": lambda z: np.log(z[:, 3]),
    "product": lambda z: 0.6 * z[:, 0] * z[:, 2],
    "corner": lambda z: 2.0 * ((z[:, 0] > 0.2) & (z[:, 1] < 0.1)),
    "step in a group": lambda z: 2.0 * z[:, 4] * (z[:, 2] > -0.3),
}


def columns(rng, n=3000):
    return np.c_[rng.normal(size=(n, 3)), rng.lognormal(size=n), rng.integers(2, size=n)]


def search(z, y, select=select_terms, **options):
    given = np.c_[np.ones(len(z)), z]
    return select(Dictionary(z), np.arange(len(z)), y, given, np.arange(z.shape[1]), **options)


def unexplained(values, z, terms):
    design = np.c_[np.ones(len(z)), z, evaluate(terms, z)]
    return np.var(values - design @ np.linalg.lstsq(design, values)[0])


@pytest.mark.parametrize("shape", SHAPES)
def test_the_terms_follow_the_shape_in_fresh_rows(shape):
    rng = np.random.default_rng(0)
    z, fresh = columns(rng), columns(rng)
    terms = search(z, rng.normal(SHAPES[shape](z))[:, None])
    truth = SHAPES[shape](fresh)
    assert unexplained(truth, fresh, terms) < 0.1 * unexplained(truth, fresh, [])
    np.testing.assert_array_equal(
        evaluate(from_table(to_table(terms)), fresh), evaluate(terms, fresh)
    )


def test_noise_with_outliers_gets_hardly_any_terms():
    rng = np.random.default_rng(0)
    counts = [len(search(columns(rng, 500), rng.standard_t(1.5, (500, 1)))) for _ in range(30)]
    assert np.mean(counts) < 1


def test_a_logistic_link_needs_no_terms_and_a_step_in_the_log_odds_does():
    rng = np.random.default_rng(0)
    z = columns(rng)
    logit = 2 * z[:, 0] + z[:, 1] + 2 * (z[:, 2] > 0.5)
    terms = search(z, 1.0 * (rng.random(len(z)) < special.expit(logit)), select_logistic)
    assert len(terms) <= 3 and unexplained(logit, z, terms) < 0.15 * unexplained(logit, z, [])


def test_the_classifier_finds_a_ratio_with_unequal_tables_and_spreads():
    rng = np.random.default_rng(0)
    z = np.r_[rng.normal(size=(6000, 2)), rng.normal([0.5, 0], [1, 0.7], (2000, 2))]
    truth = 0.5 * z[:, 0] - 0.125 + z[:, 1] ** 2 / 2 * (1 - 0.7**-2) - np.log(0.7)
    found = classified_log_ratio(Dictionary(z), np.arange(2), np.arange(8000) >= 6000)
    assert np.median(np.abs(found - truth)) < 0.08


def test_a_deep_search_finds_a_rule_of_three_conditions():
    def rule(z):
        return 2.0 * (z[:, 0] > 0.3) * (z[:, 1] < 0.5) * z[:, 4] + (z[:, 2] > 0) * z[:, 1] ** 2

    rng = np.random.default_rng(0)
    z, fresh = columns(rng), columns(rng)
    y = rng.normal(rule(z), 0.3)[:, None]
    deep, plain = (unexplained(rule(fresh), fresh, search(z, y, deep=k)) for k in (60, 0))
    assert deep < min(plain, 0.05 * unexplained(rule(fresh), fresh, [(Dictionary(z).lines[0],)]))


def test_a_deep_search_finds_next_to_nothing_in_noise():
    rng = np.random.default_rng(0)
    found = [search(columns(rng, 1000), rng.normal(size=(1000, 1)), deep=60) for _ in range(20)]
    assert sum(map(len, found)) <= 20


@pytest.mark.parametrize("jump", [1.5, -1.5])
def test_a_threshold_s_score_is_found_beside_a_line_in_another_direction(jump):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(2000, 4))
    high = z @ [1, -2, 1, 0] > 1
    y = rng.normal(jump * high + 0.15 * z[:, 3])
    given = Projection(np.c_[np.ones(len(z)), z])
    index = y - given.residuals(y)
    weights = sharpened_score(z, index, y, given)
    wrong = np.mean((z @ weights[:-1] + weights[-1] > 0) != (high if jump > 0 else ~high))
    rough = np.mean((jump * index > np.quantile(jump * index, 1 - high.mean())) != high)
    assert wrong < min(0.015, rough / 4)

"""Forward selection, against a literal loop of weighted least squares."""

import numpy as np
import pytest

from cspcr_ppl.learners.candidates import Candidate, Scan
from cspcr_ppl.learners.dictionary import Dictionary
from cspcr_ppl.learners.growing import Growing
from cspcr_ppl.learners.terms import Curve, evaluate


def literal(given, weights, responses, values, bars):
    root, picked = np.sqrt(weights)[:, None], []
    while True:
        design, margins = np.c_[given, values[:, picked]] * root, {}
        residuals, rests = (
            part * root - design @ np.linalg.lstsq(design, part * root)[0]
            for part in (responses, values)
        )
        for k, rest in enumerate(rests.T):
            for residual in residuals.T if rest @ rest > 1e-6 else ():
                bar, square = bars[k] + np.log(responses.shape[1]), (residual @ rest) ** 2
                variance = residual @ residual / (len(design) - design.shape[1])
                margin = square / (rest @ rest) / variance - bar
                if margin > 0 and square > bar * np.sum((residual * rest) ** 2):
                    margins[k] = max(margin, margins.get(k, 0))
        if not margins:
            return picked
        picked.append(max(margins, key=margins.get))


def added(z, weights, responses, candidates):
    rows, given = np.arange(len(z)), np.c_[np.ones(len(z)), z]
    fit = Growing(given, weights, responses, None, None, False)
    return fit.add_best(candidates, Scan(Dictionary(z), rows, weights, np.arange(3)), 60)


@pytest.mark.parametrize("seed", range(8))
def test_the_terms_are_those_of_a_literal_loop(seed):
    rng = np.random.default_rng(seed)
    z, weights = rng.normal(size=(400, 3)), rng.uniform(0.2, 1.8, 400)
    weights /= weights.mean()
    dictionary = Dictionary(z)
    terms = [*dictionary.products(range(3), range(3)), *dictionary.smooth_terms(range(3))]
    terms += [(dictionary.lines[0],), *dictionary.spline(0, 6)[1:], *dictionary.spline(1, 6)[1:]]
    means = np.c_[np.sin(2 * z[:, 0]) + z[:, 1] * z[:, 2], np.abs(z[:, 1])]
    responses, bars = means + rng.standard_t(2, (400, 2)) / 2, rng.uniform(2, 6, len(terms))
    expected = literal(np.c_[np.ones(400), z], weights, responses, evaluate(terms, z), bars)
    assert len(expected) > 2
    found = added(z, weights, responses, list(map(Candidate, terms, bars)))
    assert found == [terms[k] for k in expected]


@pytest.mark.parametrize("seed", range(8))
def test_of_two_terms_that_add_the_same_the_first_wins(seed):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(400, 3))
    responses = rng.normal(2.0 * (z[:, :1] > 0.5))
    sides = [(Curve.step(0, 0.49, 0.51, first, 1 - first),) for first in (0.0, 1.0)]
    for terms in (sides, sides[::-1]):
        assert added(z, np.ones(400), responses, [Candidate(t, 5) for t in terms]) == terms[:1]

"""The interval for the effective sample size."""

import numpy as np
import pandas as pd
import pytest

import cspcr_ppl as cs


def diagnostics(reference, shift, rows=300):
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.normal(size=(2 * rows, 10)), columns=list("xyabcdefuv"))
    table.loc[rows:, "v"] += shift
    roles = {"x": "x", "y": "y", "z": list("abcdef"), "v": ["u", "v"]}
    result = cs.shifted_ci_test(table[:rows], table[rows:], **roles, reference=reference, rng=0)
    return result.diagnostics


@pytest.mark.parametrize(("reference", "shift"), [("rows", 0.3), ("models", 0.0)])
def test_the_interval_holds_its_estimate_when_the_fits_are_noisy(reference, shift):
    found = diagnostics(reference, shift)
    low, high = found.ess_interval
    assert low < 0.99 * found.ess and found.ess * 1.01 < high <= 300


def test_the_interval_narrows_with_the_root_of_the_rows():
    few, many = (diagnostics("models", 0.5, rows) for rows in (300, 4800))
    widths = [np.log(found.ess / found.ess_interval[0]) for found in (few, many)]
    assert 2.5 < widths[0] / widths[1] < 10

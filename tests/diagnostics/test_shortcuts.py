"""The quick routes to a diagnostic give what the long ones do."""

import numpy as np
import pytest

import cspcr_ppl as cs
from cspcr_ppl.diagnostics.arviz_bridge import pareto_k
from cspcr_ppl.diagnostics.collinearity import made_from_x
from cspcr_ppl.runtime.imports import import_arviz


@pytest.mark.parametrize("sd", [0.1, 1.0, 400.0])
def test_pareto_k_is_that_of_the_public_function(sd):
    arviz = import_arviz()
    if not arviz.__version__.startswith("0."):
        pytest.skip("Only ArviZ 0.23 is reached through a private name.")
    logs = np.random.default_rng(0).normal(0, sd, 500).round(3)
    with np.errstate(all="ignore"):
        expected = float(arviz.psislw(logs)[1])
    assert pareto_k(logs) == (pytest.approx(expected) if np.isfinite(expected) else None)


@pytest.mark.parametrize("n", [40, 500, 3000])
@pytest.mark.parametrize("share", [None, 0.5])
def test_a_made_column_is_found_among_many(n, share):
    rng = np.random.default_rng(0)
    x = rng.normal(size=n) if share is None else 1.0 * (rng.random(n) < share)
    z = rng.normal(size=(n, 30))
    assert made_from_x(cs.Data(x=x, z=z)) is None
    product = x * z[:, 4] + 0.01 * rng.normal(size=n)
    assert made_from_x(cs.Data(x=x, z=np.c_[z, product])) == ("z30", "z4")
    if n > 40:
        assert made_from_x(cs.Data(x=x, z=np.c_[z, np.cos(x)])) == ("z30", None)

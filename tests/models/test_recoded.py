"""A model that was fitted with another order of columns is audited like any other."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import cspcr_ppl as cs
from cspcr_ppl.models.model import bind
from tests.models.support import coin

RNG = np.random.default_rng(0)
LIMIT = np.tile([-1.0, 0.0], 100)
TABLE = pd.DataFrame({"age": RNG.normal(size=200), "x": RNG.integers(2, size=200)}).assign(
    lab=np.tile(["a", "b"], 100), v=np.maximum(RNG.normal(size=200), LIMIT)
)


def marker(lab, v=None):
    law = dist.Normal(numpyro.sample("level", dist.Normal(0.0, 1.0)), 1.0)
    with numpyro.plate("rows", len(lab)):
        limit = 1.0 * (lab == 1) - 1
        numpyro.sample("v", dist.LeftCensoredDistribution(law, v <= limit), obs=v)


def rows(table, z):
    return cs.Data.from_frame(table, x="x", z=z, v="v")


def test_a_recoded_model_refuses_a_value_beyond_its_own_limit():
    plain = cs.CovariateModel(x=coin, v=cs.models.Linear())
    source = plain.fit(rows(TABLE, ["age", "lab"]), rng=0)
    target = cs.CovariateModel(x=coin, v=marker).fit(rows(TABLE, ["lab", "age"]), rng=0)
    table = TABLE.copy()
    table.loc[7, "v"] = -0.5
    with pytest.raises(cs.ModelError, match=r"row 7: .* beyond its limit"):
        cs.log_density_ratio(source, target, rows(table, ["age", "lab"]))


def test_a_row_in_a_category_that_the_model_lacks_is_not_audited():
    table = TABLE.copy()
    table.loc[:3, ["lab", "v"]] = "c", -5.0
    data = rows(table, ["age", "lab"])
    source = cs.CovariateModel(x=coin, v=cs.models.Linear()).fit(data, rng=0)
    target = cs.CovariateModel(x=coin, v=marker).fit(rows(TABLE, ["age", "lab"]), rng=0)
    assert len(bind(data, source, target)[0]) == len(data)
    table.loc[7, "v"] = -0.5
    with pytest.raises(cs.ModelError, match=r"row 7: .* beyond its limit"):
        bind(rows(table, ["age", "lab"]), source, target)

"""The names of a user's sites and columns change nothing that is computed or exported."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import cspcr_ppl as cs
from cspcr_ppl.learners.terms import from_table
from cspcr_ppl.models.model import bind

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"age": RNG.normal(size=300), "dose": RNG.integers(2, size=300)})
TABLE["marker"] = RNG.normal(TABLE.dose + TABLE.age**2, 0.5)
TABLE["level"] = RNG.normal(3 - TABLE.age, 2)
TABLE["grade"] = RNG.integers(4, size=300)
DATA = cs.Data.from_frame(TABLE, x="dose", z="age", v="marker")


def posterior_of(model, data, role):
    return bind(data, model)[1][0].factors[role].posterior


def treatment(site):
    def function(z):
        slopes = numpyro.sample(site, dist.Normal(0, 1).expand([2]).to_event(1))
        with numpyro.plate("rows", len(z)):
            numpyro.sample("x", dist.Bernoulli(logits=slopes[0] + slopes[1] * z[:, 0]))

    return function


@pytest.mark.parametrize("site", ["slopes", "terms", "linear_terms", "levels"])
def test_every_parameter_of_a_function_is_counted(site):
    model = cs.CovariateModel(x=treatment(site))
    for known in (model.fit(DATA, rng=0), model.with_posterior(x={site: np.ones((30, 2))})):
        assert posterior_of(known, DATA, "x").n_parameters == 2


@pytest.mark.parametrize("method", ["laplace", "nuts"])
def test_a_familys_levels_and_terms_are_not_counted(method):
    data = cs.Data.from_frame(TABLE, x="dose", z="age", v=["marker", "grade"])
    families = {"marker": cs.models.Linear(terms="auto"), "grade": cs.models.Ordinal()}
    model = cs.CovariateModel(x=cs.models.Logistic(), v=families)
    fitted = model.fit(data, method=method, chains=1, draws=20, rng=0)
    loaded = model.with_posterior(**{role: cs.to_arviz(fitted, role) for role in "xv"})
    n_terms = len(from_table(posterior_of(fitted, data, "v").point["marker_terms"]))
    assert n_terms > 0
    for known in (fitted, loaded):
        assert posterior_of(known, data, "x").n_parameters == 2
        # The marker has an intercept, two slopes and a scale; the grade three slopes and cuts.
        assert posterior_of(known, data, "v").n_parameters == 4 + n_terms + 6


def test_an_elastic_nets_terms_are_not_counted():
    model = cs.CovariateModel(x=cs.models.Logistic(), v=cs.models.ElasticNet(terms="auto"))
    posterior = posterior_of(model.fit(DATA, rng=0), DATA, "v")
    assert posterior.n_parameters == 4 + len(from_table(posterior.point["terms"]))

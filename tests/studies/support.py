"""A small trial, quick to simulate and to test."""

from types import SimpleNamespace

import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special

import cspcr_ppl as cs

STUDY = {
    "methods": ["algorithm1", "default"],
    "grid": {"beta": 1, "n": 100, "n_nuisance": 0, "n_fit": [None, 80], "theta": 0.5},
    "replicates": 4,
    "rng": 5,
}


def small(**knobs):
    return cs.studies.paper_scenario(**{"n": 100, "n_nuisance": 0} | knobs)


def plain(function):
    """A method that is a function of the data and a seed."""
    return lambda source, target: SimpleNamespace(run=function)


def correlation(data, rng=None):
    return 2 * special.ndtr(-abs(np.corrcoef(data.x, data.y)[0, 1]) * np.sqrt(len(data)))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def shared_study(**options):
    """A study with a NumPyro factor, fits and diagnostics, for comparing ways to run it."""
    return cs.studies.run_study(cs.studies.paper_scenario, **STUDY | options)


def confounders(n):
    with numpyro.plate("rows", n):
        numpyro.sample("z", dist.Normal(0.0, 1.0).expand([2]).to_event(1))


def treatment(z):
    with numpyro.plate("rows", len(z)):
        numpyro.sample("x", dist.Bernoulli(logits=z[:, 0]))


def marker(z, x):
    effect = numpyro.sample("effect", dist.Normal(0.0, 2.0))
    with numpyro.plate("rows", len(z)):
        numpyro.sample("v", dist.Normal(z[:, 1] + effect * x, 1.0))


def response(z, v):
    with numpyro.plate("rows", len(z)):
        numpyro.sample("y", dist.Normal(v + z[:, 0], 0.5))


DIRECT = 0.0  # A test sets this at run time, which a worker's own import does not repeat.


def shifted_outcome(x):
    with numpyro.plate("rows", len(x)):
        numpyro.sample("y", dist.Normal(DIRECT * x, 1.0))


MODEL = cs.CovariateModel(z=confounders, x=treatment, v=marker)


def trial(source=0.6, target=0.0, outcome=response, **options):
    models = (MODEL.with_posterior(v={"effect": effect}) for effect in (source, target))
    return cs.studies.Scenario(*models, outcome, **{"n": 200} | options)

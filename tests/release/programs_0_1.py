"""Seeded programs that use only the public API of release 0.1, so that every release runs them."""

from functools import cache, partial
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import cspcr_ppl as cs

VERSION, COMMIT = "0.1", "d8a273f"
FIXTURES = Path(__file__).with_name("fixtures") / VERSION
PUBLISHED = ("algorithm1", "algorithm2", "is", "pcr")
ROLES = {"x": "dose", "y": "pain", "z": ["age", "clinic"], "v": ["marker"]}


def write_patients():
    rng = np.random.default_rng(10)
    late = np.arange(500) >= 300
    table = pd.DataFrame({"wave": np.where(late, "late", "early")})
    table["age"] = rng.normal(55 + 2 * late, 9).round()
    table["clinic"] = rng.choice(["east", "north", "west"], 500)
    table["dose"] = rng.binomial(1, 1 / (1 + np.exp((55 - table.age) / 15)))
    table["marker"] = rng.normal(0.6 * table.dose * late + table.age / 30).round(2)
    table["pain"] = rng.normal(table.marker + (table.clinic == "west")).round(2)
    table.to_csv(FIXTURES / "patients.csv", index=False)


def patients():
    """The source's and the target's tables. Only in the target does the dose move the marker."""
    table = pd.read_csv(FIXTURES / "patients.csv")
    return table[table.wave == "early"], table[table.wave == "late"]


@cache
def one_call(method):
    return cs.shifted_ci_test(*patients(), **ROLES, method=method, rng=11)


def unfitted_model():
    return cs.CovariateModel(x=cs.models.Logistic(), v=cs.models.Linear())


def fitting_data(**roles):
    return cs.Data.from_frame(patients()[0], **ROLES | roles)


def declared_model(age, effect):
    def confounders(n, z=None):
        with numpyro.plate("rows", n):
            numpyro.sample("z", dist.Normal(age, 1.0).expand([2]).to_event(1), obs=z)

    def treatment(z, x=None):
        with numpyro.plate("rows", len(z)):
            numpyro.sample("x", dist.Normal(0.5 * z[:, 0], 1.0), obs=x)

    def surrogate(z, x, v=None):
        with numpyro.plate("rows", len(z)):
            numpyro.sample("v", dist.Normal(effect * x + z[:, 1], 1.5), obs=v)

    return cs.CovariateModel(z=confounders, x=treatment, v=surrogate)


@cache
def declared_tests():
    source, target = declared_model(0.0, 0.0), declared_model(0.2, 0.25)
    return {
        "old default": cs.ShiftedCITest(source, target, **OLD_DEFAULT),
        "algorithm1": cs.ShiftedCITest.published(source, target),
        "algorithm2": cs.ShiftedCITest.published(source, target, enhanced=True),
        "is": cs.ShiftedCITest.resampled(source, target),
        "pcr": cs.ShiftedCITest.source_only(source),
    }


def declared(method):
    rng = np.random.default_rng(12)
    z = rng.normal(size=(600, 2))
    x, v = rng.normal(0.5 * z[:, 0]), rng.normal(z[:, 1], 1.5)
    return declared_tests()[method].run(cs.Data(x=x, z=z, v=v, y=rng.normal(v)), rng=13)


@cache
def study():
    scenario = cs.studies.paper_scenario(n_nuisance=2)
    return cs.studies.run_study(scenario, PUBLISHED, replicates=3, rng=14, progress=False)


@cache
def scan(trait):
    rng = np.random.default_rng(15)
    haplotypes = rng.normal(size=(2, 900, 25)).cumsum(axis=2) / np.sqrt(np.arange(1, 26))
    calls = (haplotypes + rng.normal(0, 0.7, haplotypes.shape) > 0.5).sum(axis=0)
    people = pd.DataFrame({"id": np.arange(900), "group": np.repeat(["a", "b"], [600, 300])})
    people["age"] = rng.normal(50, 8, 900)
    people["ldl"] = rng.normal(0.7 * np.where(people.group == "b", calls[:, 9], calls[:, 2]))
    people["continuous"] = rng.normal(people.ldl + 0.7 * calls[:, 17] + people.age / 20)
    people["binary"] = people.continuous > people.continuous.quantile(0.75)
    calls[rng.random(calls.shape) < 0.01] = -1
    genotypes = cs.genetics.Genotypes(calls, people.id)
    roles = {"id": "id", "population": "group", "target": "b", "v": "ldl", "z": "age"}
    return cs.genetics.scan(genotypes, people, **roles, y=trait, progress=False)


def returned():
    """Objects that users reach through public names, though their classes are not exported."""
    diagnostics = one_call("algorithm2").diagnostics
    return {
        "cs.Result.diagnostics": diagnostics,
        "cs.Result.diagnostics.checks[0]": diagnostics.checks[0],
        "cs.ShiftedCITest.published()": declared_tests()["algorithm1"],
    }


def study_pvalues(method):
    table = study().pvalues
    return table.pvalue[table.method == method].tolist()


def default_ratio():
    """The built-in classifier's ratio at some rows of the source."""
    source, target = (cs.Data.from_frame(table, **ROLES) for table in patients())
    ratio = cs.models.estimate_ratio(source, target, rng=16)
    return ratio(source.x, source.z, source.v)[:20].tolist()


# The option that gives release 0.1's default test. That release itself needs none.
OLD_DEFAULT = {} if cs.__version__ == "0.1.0" else {"score": "sign"}


def old_default_one_call(**options):
    source, target = (table.assign(visits=(table.age / 20) ** 3 // 6) for table in patients())
    roles = ROLES | {"v": ["marker", "visits"]}
    return cs.shifted_ci_test(source, target, **roles, **OLD_DEFAULT, **options, rng=18).pvalue


def old_default_study():
    methods = {
        weights: lambda *models, weights=weights: cs.ShiftedCITest(*models, weights, **OLD_DEFAULT)
        for weights in ("full", "surrogate")
    }
    scenario = cs.studies.paper_scenario(n_nuisance=2, n_fit=300)
    return cs.studies.run_study(scenario, methods, replicates=3, rng=19).pvalues.pvalue.tolist()


PINNED = {
    "declared models, old default": lambda: declared("old default").pvalue,
    "one call, old default": old_default_one_call,
    "one call, old default, full weights": lambda: old_default_one_call(weights="full", repeats=2),
    "study, old default": old_default_study,
    **{f"declared models, {name}": lambda name=name: declared(name).pvalue for name in PUBLISHED},
    **{f"one call, {name}": lambda name=name: one_call(name).pvalue for name in PUBLISHED},
    **{f"study, {name}": lambda name=name: study_pvalues(name) for name in PUBLISHED},
    "scan, continuous": lambda: scan("continuous").table.P.tolist(),
    "scan, binary": lambda: scan("binary").table.P.tolist(),
    "estimated ratio": default_ratio,
}
RESULTS = {method: partial(one_call, method) for method in ("default", "algorithm2")}
POSTERIORS = {"posterior": (unfitted_model, "xv")}
CHECKPOINTS = {}  # Those of this release are in tests/runtime/fixtures/.

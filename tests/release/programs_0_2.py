"""Seeded programs that use only the public API of release 0.2, so that later releases run them."""

from functools import cache, partial
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from sklearn.linear_model import Ridge

import cspcr_ppl as cs
from tests.release import programs_0_1
from tests.release.programs_0_1 import PUBLISHED, ROLES, declared_model

VERSION, COMMIT = "0.2", "e552e0b"
FIXTURES = Path(__file__).with_name("fixtures") / VERSION


def write_patients():
    """The effects are moderate, since a p-value near 0 or 1 would hide a change."""
    rng, n = np.random.default_rng(20), 700
    late = np.arange(n) >= 400
    table = pd.DataFrame({"wave": np.where(late, "late", "early"), "ward": np.arange(n) // 10})
    table["age"] = rng.normal(55 + 4 * late, 9).round()
    table["clinic"] = rng.choice(["east", "north", "west"], n)
    table["dose"] = rng.binomial(1, 1 / (1 + np.exp((55 - table.age) / 15)))
    table["arm"] = np.where(table.dose, "pills", rng.choice(["rest", "walks"], n))
    table["hours"] = rng.normal(table.dose + np.abs(table.age - 55) / 8, 0.7).round(2)
    table["marker"] = rng.normal(0.35 * table.dose * late + ((table.age - 55) / 14) ** 2).round(2)
    table["grade"] = np.digitize(rng.normal(table.age / 20), [2, 3, 3.5])
    of_ward = 0.4 * rng.normal(size=n // 10)[table.ward]
    table["pain"] = rng.normal(table.marker + (table.clinic == "west") + of_ward).round(2)
    table["relapse"] = (table.pain > 1.2).astype(int)
    death, leaving = rng.exponential(300 * np.exp(-table.marker / 2)), rng.uniform(0, 900, n)
    table["days"], table["died"] = np.ceil(np.minimum(death, leaving)), (death < leaving) * 1
    table["survey"] = (rng.uniform(0.5, 2, n) * (1 + (table.age > 60))).round(2)
    table["recalled_age"] = table.age.mask(rng.random(n) < 0.15)
    table.to_csv(FIXTURES / "patients.csv", index=False)


def patients():
    table = pd.read_csv(FIXTURES / "patients.csv")
    return table[table.wave == "early"], table[table.wave == "late"]


def numbers(result):
    """What a user would publish."""
    return {
        "pvalue": [result.pvalue],
        "estimate": [effect.estimate for effect in result.effects],
        "se": [effect.se for effect in result.effects],
    }


# The one call


def unfitted_families():
    v = {"marker": cs.models.Linear(terms="auto"), "grade": cs.models.Ordinal()}
    return cs.CovariateModel(x=cs.models.Logistic(), v=v)


def unfitted_function():
    def treatment(z, x=None):
        slope = numpyro.sample("slope", dist.Normal(0.0, 1.0))
        with numpyro.plate("rows", len(z)):
            numpyro.sample("x", dist.Bernoulli(logits=slope * (z[:, 0] - 55) / 10), obs=x)

    return cs.CovariateModel(x=treatment)


def fitting_data(**roles):
    return cs.Data.from_frame(patients()[0], **ROLES | {"v": ["marker", "grade"]} | roles)


FROM_ROWS = {
    "continuous Y": {},
    "continuous X": {"x": "hours"},
    "binary Y": {"y": "relapse"},
    "categories": {"x": "arm"},
    "two surrogates": {"v": ["marker", "grade"]},
    "no surrogate": {"v": None},
    "clusters": {"cluster": "ward"},
    "survey weights": {"row_weights": "survey"},
    "clusters and survey weights": {"cluster": "ward", "row_weights": "survey"},
    "gaps left out": {"z": ["recalled_age", "clinic"]},
    "gaps indicated": {"z": ["recalled_age", "clinic"], "missing": "indicate"},
    "censored": {"y": "days", "event": "died", "horizon": 300},
    "a formula": {"terms": ["linear", "age:marker", "log(age)"]},
    "linear terms": {"terms": "linear"},
    "full weights": {"weights": "full"},
    "surrogate weights": {"weights": "surrogate"},
    "a learner": {"learner": Ridge()},
}
FROM_MODELS = {
    "chosen families": {"reference": "models"},
    "chosen families, categories": {"reference": "models", "x": "arm"},
    "own families": {
        "source_model": cs.CovariateModel(x=cs.models.Logistic(), v=cs.models.Linear(terms="auto"))
    },
}
RANKED = {
    **{method: {"method": method} for method in PUBLISHED},
    "sign score": {"score": "sign"},
}


@cache
def one_call(name):
    options = (FROM_ROWS | FROM_MODELS | RANKED)[name]
    return cs.shifted_ci_test(*patients(), **ROLES | options, rng=21)


def one_call_numbers(name):
    return numbers(one_call(name))


def assumption_check(breach):
    """The check when the target's outcomes are raised by `breach`, which no source row shows."""
    source, target = patients()
    result = cs.shifted_ci_test(source, target.assign(pain=target.pain + breach), **ROLES, rng=21)
    check = result.to_dict()["diagnostics"]["assumption"]
    return {"pvalue": [check["pvalue"]], "gap": [check["gap"]], "size": [check["size"]]}


# Declared models


def simulated(age, effect, seed):
    """Rows from the law of `declared_model(age, effect)`."""
    rng = np.random.default_rng(seed)
    z = rng.normal(age, size=(500, 2))
    x = rng.normal(0.5 * z[:, 0])
    v = rng.normal(effect * x + z[:, 1], 1.5)
    return cs.Data(x=x, z=z, v=v, y=rng.normal(v + z[:, 0] ** 2 / 2))


@cache
def declared_models(kind):
    if kind == "exact":
        return declared_model(0.0, 0.0), declared_model(0.2, 0.12)
    model = cs.CovariateModel(z=cs.models.Gaussian(), x=cs.models.Linear(), v=cs.models.Linear())
    return model.fit(simulated(0.0, 0.0, 22), rng=0), model.fit(simulated(0.2, 0.12, 23), rng=0)


def black_box(x, z, v):
    """The ratio of the exact models."""
    noise = v - z[:, 1]
    return np.exp(0.2 * z.sum(axis=1) - 0.04 + (noise**2 - (noise - 0.12 * x) ** 2) / 4.5)


def declared(kind, build=cs.ShiftedCITest, **options):
    test = build(*declared_models(kind), **options)
    needs_rows = options.get("reference") == "rows" or callable(options.get("weights"))
    target = {"target_data": simulated(0.2, 0.12, 23)} if needs_rows else {}
    return numbers(test.run(simulated(0.0, 0.0, 22), **target, rng=24))


DECLARED = {
    "full weights": {},
    "overlap weights": {"weights": "overlap"},
    "surrogate weights": {"weights": "surrogate"},
    "a black-box ratio": {"weights": black_box},
    "no control variate": {"control_variate": None},
}
DECLARED_RANKED = {
    "algorithm1": {"build": cs.ShiftedCITest.published},
    "algorithm2": {"build": cs.ShiftedCITest.published, "enhanced": True},
    "is": {"build": cs.ShiftedCITest.resampled},
    "sign score": {"score": "sign"},
    "own score": {"score": lambda x, y, z: x * np.tanh(y)},
}


# Studies, screens and scans


def study(checkpoint):
    scenario = cs.studies.paper_scenario(n=200, n_nuisance=0)
    options = {"replicates": 2, "rng": 25, "progress": False, "checkpoint": checkpoint}
    return cs.studies.run_study(scenario, ["is", "default"], **options)


def screen(checkpoint=None, **options):
    roles = {"x": ["dose", "age", "grade"], "y": "pain", "z": "clinic", "v": "marker"}
    return cs.screen(*patients(), **roles, **options, rng=26, progress=False, checkpoint=checkpoint)


def screen_numbers(**options):
    return screen(**options).table[["pvalue", "estimate", "se"]].to_dict("list")


def scan(trait, checkpoint=None):
    people = pd.concat(patients()).rename_axis("id").reset_index()
    rng = np.random.default_rng(27)
    frequencies = np.full((len(people), 10), 0.3)
    frequencies[:, 4] += 0.1 * (people.marker > 0.5)
    genotypes = cs.genetics.Genotypes(rng.binomial(2, frequencies), people.id)
    roles = {"id": "id", "population": "wave", "target": "late", "v": "marker", "z": "age"}
    return cs.genetics.scan(
        genotypes, people, **roles, y=trait, progress=False, checkpoint=checkpoint
    )


def scan_numbers(trait):
    table = scan(trait).table
    return {"pvalue": table.P.tolist(), "estimate": table.BETA.tolist(), "se": table.SE.tolist()}


def returned():
    """Objects that users reach through public names, though their classes are not exported."""
    result = one_call("continuous Y")
    return programs_0_1.returned() | {
        "cs.Result.effect": result.effect,
        "cs.Result.components[0]": result.components[0],
        "cs.Result.context": result.context,
    }


def declared_pins(options):
    return {
        f"{kind} models, {name}": partial(declared, kind, **options[name])
        for kind in ("exact", "fitted")
        for name in options
    }


def one_call_pins(options):
    return {f"one call, {name}": partial(one_call_numbers, name) for name in options}


GROUPS = {
    "published and ranked": one_call_pins(RANKED) | declared_pins(DECLARED_RANKED),
    "default from rows": {
        **one_call_pins(FROM_ROWS),
        **declared_pins({"overlap weights": {"weights": "overlap", "reference": "rows"}}),
        "assumption check, small breach": partial(assumption_check, 0.15),
        "assumption check, large breach": partial(assumption_check, 0.4),
        "screen": screen_numbers,
        "screen, clusters": partial(screen_numbers, cluster="ward"),
    },
    "default from declared models": one_call_pins(FROM_MODELS) | declared_pins(DECLARED),
    "genetic scan": {
        "continuous": partial(scan_numbers, "pain"),
        "binary": partial(scan_numbers, "relapse"),
    },
}
PINNED = {f"{group}: {name}": run for group, pins in GROUPS.items() for name, run in pins.items()}
RESULTS = {
    "default": partial(one_call, "continuous Y"),
    "categories": partial(one_call, "categories"),
    "design": partial(one_call, "clusters and survey weights"),
    "censored": partial(one_call, "censored"),
    "declared": partial(one_call, "own families"),
}
POSTERIORS = {"families": (unfitted_families, "xv"), "function": (unfitted_function, "x")}
CHECKPOINTS = {
    "study": lambda folder: study(folder).pvalues.pvalue,
    "screen": lambda folder: screen(folder).table.pvalue,
    "scan": lambda folder: scan("pain", folder).table.P,
}

"""Options are settled before any work, and each one is honoured, refused or reported unused."""

import dataclasses

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import cspcr_ppl as cs
from cspcr_ppl.citest.shifted import procedure_of

pytestmark = pytest.mark.filterwarnings("ignore::cspcr_ppl.ReliabilityWarning")
ROLES = {"x": "x", "y": "y", "z": "z", "v": "v"}
FAMILIES = cs.CovariateModel(x=cs.models.Linear(), v=cs.models.Linear())


def tables():
    rng = np.random.default_rng(3)
    table = pd.DataFrame(rng.normal(size=(600, 3)), columns=["x", "z", "v"])
    table["v"] += 0.3 * table.x * (table.index >= 300)
    table["y"] = rng.normal(table.v + np.abs(table.z))
    table["ward"], table["survey"] = table.index // 5, rng.uniform(0.5, 2, 600)
    table["gappy"] = table.z.mask(table.index % 10 == 0)
    return table[:300], table[300:].drop(columns="y")


def call(**options):
    return cs.shifted_ci_test(*tables(), **ROLES | options, rng=0)


def data(**sampling):
    source, target = tables()
    covariates = {role: ROLES[role] for role in "xzv"}
    return (
        cs.Data.from_frame(source, **ROLES, **sampling),
        cs.Data.from_frame(target, **covariates, **sampling),
    )


def fitted():
    return [FAMILIES.fit(rows, rng=0) for rows in data()]


def unused(result):
    return [note.facts["option"] for note in result.typed_notes if note.kind == "unused_option"]


SAMPLINGS = [{"cluster": "ward"}, {"row_weights": "survey"}, {"z": "gappy", "missing": "indicate"}]


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_rows_that_overrule_the_reference_keep_every_other_option(sampling):
    options = {"terms": "linear", "weights": "full", "alpha": 0.1, "n_labels": 4, **sampling}
    overruled, direct = (call(reference=name, **options) for name in ("models", "rows"))
    assert (overruled.options, overruled.pvalue) == (direct.options, direct.pvalue)
    assert [note for note in overruled.notes if note not in direct.notes] == overruled.notes[1:2]
    assert "reference='rows'" in overruled.notes[1] and not unused(overruled)


def test_a_test_keeps_its_options_when_one_runs_rows_overrule_them():
    test, (source, target) = cs.ShiftedCITest(*fitted(), terms="linear"), data(cluster="ward")
    direct = cs.ShiftedCITest(*fitted(), terms="linear", reference="rows")
    result = test.run(source, target_data=target, rng=0)
    assert result.pvalue == direct.run(source, target_data=target, rng=0).pvalue
    assert result.options["terms"] == "linear" and not unused(result)
    assert test.run(data()[0], rng=0).options["reference"] == "models"
    with pytest.raises(dataclasses.FrozenInstanceError):
        procedure_of(test).options.reference = "rows"


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"cluster": "ward", "z_ratio": lambda z: np.ones(len(z))}, "z_ratio"),
        ({"row_weights": "survey", "control_variate": None}, "control_variate"),
        ({"repeats": 3}, "repeats"),
        ({"source_model": FAMILIES, "terms": "linear"}, "terms"),
        ({"source_model": FAMILIES, "terms": "auto", "method": "algorithm1"}, "terms"),
    ],
)
def test_an_option_that_nothing_reads_is_named_in_the_summary(options, name):
    result = call(**options)
    assert unused(result) == [name]
    assert f"`{name}` was given but not used" in " ".join(result.summary().split())


def test_a_way_of_fitting_is_unused_by_models_that_are_fitted():
    source, target = fitted()
    assert unused(call(source_model=source, target_model=target, fit="nuts")) == ["fit"]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"score": "sign"},
        {"method": "algorithm2"},
        {"reference": "models", "terms": "linear", "repeats": 2},
        {"source_model": FAMILIES},
        {"source_model": FAMILIES, "score": "sign"},
        {"source_model": FAMILIES, "method": "pcr"},
    ],
)
def test_options_that_are_read_get_no_such_note(options):
    assert not unused(call(**options))


def test_the_name_of_a_site_does_not_move_the_pvalue():
    def pvalue(site):
        def surrogate(z, x):
            slopes = numpyro.sample(site, dist.Normal(0, 1).expand([2]).to_event(1))
            with numpyro.plate("rows", len(z)):
                numpyro.sample("v", dist.Normal(slopes[0] * x + slopes[1] * z[:, 0], 1))

        model = cs.CovariateModel(x=cs.models.Linear(), v=surrogate)
        result = call(source_model=model, reference="rows")
        return result.pvalue, result.diagnostics.ess

    assert pvalue("dose_levels") == pytest.approx(pvalue("slopes"), rel=1e-9)


def test_a_result_holds_nothing_of_the_layers_above_it():
    def modules(value):
        yield type(value).__module__
        if dataclasses.is_dataclass(value):
            value = vars(value)
        if isinstance(value, dict | list | tuple):
            for item in value.values() if isinstance(value, dict) else value:
                yield from modules(item)

    held = {name.split(".")[1] for name in modules(call()) if name.startswith("cspcr_ppl.")}
    assert {"results", "diagnostics", "data"} <= held and not held & {"citest", "analysis"}

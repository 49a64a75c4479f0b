"""Results and posteriors that release 0.1 stored open whole."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cspcr_ppl as cs
from tests.release import programs
from tests.release.programs import FIXTURES
from tests.support import ROOT

BESIDE = ROOT.parent / "shared" / "release-0.1"
needs_files_beside = pytest.mark.skipif(
    not BESIDE.is_dir(), reason="more files of release 0.1 are not beside the checkout"
)


def lost(stored, loaded, path="result"):
    """The paths of the stored values that `loaded` lacks or has changed. It may hold more."""
    if isinstance(stored, dict) and isinstance(loaded, dict):
        found = [f"{path}.{key}" for key in stored if key not in loaded]
        parts = [(stored[key], loaded[key], f"{path}.{key}") for key in stored if key in loaded]
    elif isinstance(stored, list) and isinstance(loaded, list) and len(stored) == len(loaded):
        found, parts = [], [(item, loaded[k], f"{path}[{k}]") for k, item in enumerate(stored)]
    else:
        return [] if stored == loaded else [path]
    return found + [place for part in parts for place in lost(*part)]


def test_the_comparison_allows_only_added_fields():
    stored = {"a": [{"b": 1.0}], "c": None, "d": [1]}
    assert lost(stored, {"a": [{"b": 1.0, "new": 2}], "c": None, "d": [1], "new": 3}) == []
    assert lost(stored, {"a": [{"b": 1.1}], "d": []}) == ["result.c", "result.a[0].b", "result.d"]


@pytest.mark.parametrize("method", ["default", "algorithm2"])
@pytest.mark.parametrize(
    "folder", [FIXTURES, pytest.param(BESIDE, marks=needs_files_beside)], ids=["fixtures", "beside"]
)
def test_a_stored_result_keeps_every_field(folder, method):
    path = folder / f"result-{method}.json"
    stored = json.loads(path.read_text())
    assert stored.pop("version") == 1
    result = cs.Result.from_json(path)
    assert lost(stored, result.to_dict()) == []
    assert lost(stored, cs.Result.from_json(result.to_json()).to_dict()) == []
    for name in ("statistic", "pvalue", "pvalue_plugin", "eigenvalues", "seed", "rows", "notes"):
        assert getattr(result, name) == stored[name]
    assert result.diagnostics.verdict == stored["verdict"]
    assert stored["verdict"] in result.summary().lower()
    assert result.plot().axes


def load_model(folder):
    files = {role: folder / f"posterior-{role}.nc" for role in "xv"}
    posteriors = {role: xr.load_dataset(path, group="posterior") for role, path in files.items()}
    return programs.unfitted_model().with_posterior(**posteriors), posteriors


def test_a_stored_posterior_gives_the_density_of_the_release():
    model, _ = load_model(FIXTURES)
    expected = json.loads((FIXTURES / "posterior-density.json").read_text())["log_prob"]
    source, _ = programs.patients()
    # The stored columns, and not their order in the data, say which slope is which.
    for z in (["age", "clinic"], ["clinic", "age"]):
        data = cs.Data.from_frame(source, **programs.ROLES | {"z": z})
        np.testing.assert_allclose(model.log_prob(data), expected, rtol=1e-9)


@pytest.mark.parametrize(
    "folder", [FIXTURES, pytest.param(BESIDE, marks=needs_files_beside)], ids=["fixtures", "beside"]
)
def test_a_stored_posterior_keeps_its_draws_and_its_record_of_the_fit(folder):
    model, posteriors = load_model(folder)
    for role, stored in posteriors.items():
        exported = cs.to_arviz(model, role).posterior
        for name, draws in stored.data_vars.items():
            np.testing.assert_array_equal(exported[name], draws)
        before, after = (json.loads(group.attrs["cspcr_ppl"]) for group in (stored, exported))
        del before["version"]
        assert lost(before, after, role) == []


@needs_files_beside
def test_the_posterior_beside_the_checkout_gives_the_density_of_its_fit():
    model, _ = load_model(BESIDE)
    roles = {"x": "treated", "y": "outcome", "z": ["age", "site"], "v": ["marker"]}
    data = cs.Data.from_frame(pd.read_csv(BESIDE / "table.csv"), **roles)
    expected = json.loads((BESIDE / "values.json").read_text())["log_prob"]
    assert model.log_prob(data).sum() == pytest.approx(expected, rel=1e-4)

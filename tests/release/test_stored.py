"""The results, posteriors and checkpoints that each release stored open whole."""

import html
import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cspcr_ppl as cs
from tests.release.releases import RELEASES, columns_of, load_model, recorded
from tests.support import ROOT, report_of

pytestmark = pytest.mark.filterwarnings("ignore::cspcr_ppl.ReliabilityWarning")

FIRST = RELEASES["0.1"]
BESIDE = ROOT.parent / "shared"
needs_files_beside = pytest.mark.skipif(
    not (BESIDE / "release-0.1").is_dir(),
    reason="more files of release 0.1 are not beside the checkout",
)
RESULTS = [
    *(
        release.FIXTURES / f"result-{name}.json"
        for release in RELEASES.values()
        for name in release.RESULTS
    ),
    *(path for v in RELEASES for path in sorted(BESIDE.glob(f"release-{v}/result-*.json"))),
]
POSTERIORS = [(v, name) for v, release in RELEASES.items() for name in release.POSTERIORS]
CHECKPOINTS = [(v, name) for v, release in RELEASES.items() for name in release.CHECKPOINTS]
each_result = pytest.mark.parametrize(
    "path", RESULTS, ids=lambda path: f"{path.parent.name}-{path.stem}"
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


@each_result
def test_a_stored_result_keeps_every_field(path):
    stored = json.loads(path.read_text())
    del stored["version"]
    result = cs.Result.from_json(path)
    assert lost(stored, result.to_dict()) == []
    assert lost(stored, cs.Result.from_json(result.to_json()).to_dict()) == []
    for name in ("statistic", "pvalue", "pvalue_plugin", "eigenvalues", "seed", "rows", "notes"):
        assert getattr(result, name) == stored[name]
    assert result.diagnostics.verdict == stored["verdict"]
    for effect, numbers in zip(result.effects, stored.get("effects", []), strict=True):
        assert {name: getattr(effect, name) for name in numbers} == numbers


@each_result
def test_a_stored_result_gives_its_summary_and_report(path):
    stored, result = json.loads(path.read_text()), cs.Result.from_json(path)
    report = html.unescape(report_of(result))
    for text in (result.summary(), result.summary(details=True), report):
        assert stored["verdict"] in text.lower()
        assert stored["columns"]["x"][0] in text
    for check in stored["diagnostics"]["checks"]:
        assert check["name"] in report and check["value"] in report


@pytest.mark.parametrize("version", RELEASES)
def test_a_stored_result_gives_its_plots(version):
    assert cs.Result.from_json(RELEASES[version].FIXTURES / "result-default.json").plot().axes


@pytest.mark.parametrize(("version", "name"), POSTERIORS)
def test_a_stored_posterior_gives_the_density_of_the_release(version, name):
    release = RELEASES[version]
    model = load_model(release, name, release.FIXTURES)
    expected = recorded(release, f"{name}-density")["log_prob"]
    # The stored columns, and not their order in the data, say which slope is which.
    for z in (["age", "clinic"], ["clinic", "age"]):
        np.testing.assert_allclose(model.log_prob(release.fitting_data(z=z)), expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("version", "name", "folder"),
    [
        *((version, name, None) for version, name in POSTERIORS),
        pytest.param("0.1", "posterior", BESIDE / "release-0.1", marks=needs_files_beside),
    ],
)
def test_a_stored_posterior_keeps_its_draws_and_its_record_of_the_fit(version, name, folder):
    release = RELEASES[version]
    folder = folder or release.FIXTURES
    model = load_model(release, name, folder)
    _, roles = release.POSTERIORS[name]
    for role in roles:
        stored = xr.load_dataset(folder / f"{name}-{role}.nc", group="posterior")
        exported = cs.to_arviz(model, role).posterior
        for site, draws in stored.data_vars.items():
            np.testing.assert_array_equal(exported[site], draws)
        before, after = (json.loads(group.attrs["cspcr_ppl"]) for group in (stored, exported))
        del before["version"]
        assert lost(before, after, role) == []


@needs_files_beside
def test_the_posterior_beside_the_checkout_gives_the_density_of_its_fit():
    folder = BESIDE / "release-0.1"
    model = load_model(FIRST, "posterior", folder)
    roles = {"x": "treated", "y": "outcome", "z": ["age", "site"], "v": ["marker"]}
    data = cs.Data.from_frame(pd.read_csv(folder / "table.csv"), **roles)
    expected = json.loads((folder / "values.json").read_text())["log_prob"]
    assert model.log_prob(data).sum() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("version", "name"), CHECKPOINTS)
def test_a_stored_checkpoint_gives_every_value_that_its_release_read(version, name):
    release = RELEASES[version]
    table = cs.read_checkpoint(release.FIXTURES / f"checkpoint-{name}")
    assert lost(recorded(release, f"checkpoint-{name}"), columns_of(table), name) == []
    assert table.attrs["missing"] == 0 and not table.attrs["damaged"]


@pytest.mark.parametrize(("version", "name"), CHECKPOINTS)
def test_a_stored_checkpoint_is_resumed_only_if_a_new_run_would_agree(version, name, tmp_path):
    release = RELEASES[version]
    pvalues = release.CHECKPOINTS[name]
    folder = shutil.copytree(release.FIXTURES / f"checkpoint-{name}", tmp_path / name)
    try:
        resumed = pvalues(folder)
    except cs.InputError as refusal:
        assert "checkpoint" in str(refusal)
    else:
        np.testing.assert_allclose(resumed, pvalues(None), rtol=1e-4)

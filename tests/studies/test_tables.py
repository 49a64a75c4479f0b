"""`check_calibration` and `estimate_power` on the result of a one call."""

import pickle

import numpy as np
import pytest
from numpyro import distributions as dist
from numpyro import sample

import cspcr_ppl as cs
from cspcr_ppl.analysis.table_analysis import TableAnalysis
from cspcr_ppl.studies.table_pilot import Placebo, TableWorld
from cspcr_ppl.studies.world import Shared
from tests.analysis import field
from tests.rates import most_by_chance, rate

pytestmark = pytest.mark.filterwarnings("ignore::cspcr_ppl.ReliabilityWarning")


def called(make, effect=0.0, options=None, **sizes):
    source, target, roles = make(np.random.default_rng(0), effect, **sizes)
    return cs.shifted_ci_test(source, target, **roles | (options or {}), rng=0)


@pytest.fixture(scope="module")
def clustered():
    return called(field.clustered)


def analysis_of(result):
    return TableAnalysis.of(result.analysis.pair, **result.analysis.arguments)


def test_a_placebo_follows_z_everywhere_and_v_only_in_the_source():
    source, target, roles = field.gappy(np.random.default_rng(0), 1.0, 8000, "z2", confounded=True)
    pair = cs.shifted_ci_test(source, target, **roles, terms="linear").analysis.pair

    def slopes(through_v, rows):
        x = np.asarray(Placebo(pair, through_v).draw(np.random.default_rng(1)))
        design = np.c_[pair.table[["z0", "v"]], np.ones(len(x))]
        return np.linalg.lstsq(design[rows], x[rows])[0][:2]

    for through_v, rows in ((False, ~pair.in_target), (True, pair.in_target)):
        assert slopes(through_v, rows) == pytest.approx([0.2, 0], abs=0.02)
    assert slopes(True, ~pair.in_target)[1] > 0.07


def test_a_placebo_and_a_resample_keep_whole_clusters(clustered):
    analysis = analysis_of(clustered)
    data = TableWorld(analysis, "own Y").draw(Shared(0)).data
    assert len(set(zip(data.sampling.cluster, data.x, strict=True))) == 40
    assert not np.array_equal(data.x, analysis.pair.table.x[: len(data)])
    doubled = TableWorld(analysis, n=2 * len(data)).draw(Shared(0))
    for rows, count in ((doubled.data, 80), (doubled.target_rows, 40)):
        z0 = rows.z[:, rows.z_names.index("z0")]
        assert len(set(zip(rows.sampling.cluster, z0, strict=True))) == count


def test_calibration_shows_a_test_that_is_wrong_for_the_design():
    result = called(field.gappy, options={"missing": "drop", "method": "pcr"}, n=3000)
    rates = cs.studies.check_calibration(result, replicates=10, rng=0).rates().set_index("null")
    assert rates.rate["own Y"] <= 0.2 and rates.rate["Y through V"] >= 0.9


def test_power_grows_with_the_rows_and_resumes(tmp_path):
    result = called(field.censored, 1.0, n=800)
    rates = cs.studies.estimate_power(result, n=[40, 1000], replicates=6, rng=0).rates().rate
    assert rates[1] == 1 > rates[0]
    options = {"n": 100, "replicates": 1, "rng": 0, "checkpoint": tmp_path}
    first, again = (cs.studies.estimate_power(result, **options) for _ in range(2))
    assert first.pvalues.pvalue.notna().all()
    assert again.pvalues.equals(first.pvalues)


def test_power_for_an_outcome_of_ones_own():
    def outcome(z, x):
        sample("y", dist.Normal(3.0 * x + z[:, 1], 1))

    result = called(field.surveyed, n=300)
    found = cs.studies.estimate_power(result, n=200, outcome=outcome, replicates=3, rng=0)
    assert found.pvalues.pvalue.max() < 1e-6


def test_what_cannot_be_simulated_is_refused(clustered):
    result = clustered
    for stored in (cs.Result.from_json(result.to_json()), pickle.loads(pickle.dumps(result))):
        with pytest.raises(cs.InputError, match="no tables"):
            cs.studies.check_calibration(stored)
    with pytest.raises(cs.ModelError, match="must take its parents by name"):
        cs.studies.estimate_power(result, outcome=lambda dose: None)
    found = analysis_of(result).fitted(0)
    with pytest.raises(cs.InputError, match="No model can draw rows with `cluster`"):
        cs.studies.check_calibration(
            cs.ShiftedCITest(found.source, found.target), found.rows.tested
        )


@pytest.mark.slow
@pytest.mark.parametrize("make", [field.clustered, field.censored, field.surveyed, field.gappy])
def test_the_default_passes_its_own_calibration(make):
    found = cs.studies.check_calibration(called(make, 0.5), replicates=200, rng=0).pvalues
    for null, pvalues in found.groupby("null").pvalue:
        assert rate(f"{make.__name__}, {null}", pvalues < 0.05) <= most_by_chance(0.05, 200)

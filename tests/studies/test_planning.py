import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import cspcr_ppl as cs
from cspcr_ppl.citest.shifted import procedure_of
from cspcr_ppl.data.data import from_codes
from cspcr_ppl.models.model import parts_of
from cspcr_ppl.studies import check_calibration, estimate_power, planning, run_study
from cspcr_ppl.studies.outcome import LearnedOutcome
from cspcr_ppl.studies.world import Shared
from tests.studies.support import MODEL, response, small, treatment, trial
from tests.support import public_data

FAMILIES = cs.CovariateModel(x=cs.models.Logistic(), v=cs.models.Linear())


def rows(effect, n, seed, sites="abc", noise=0.3):
    rng = np.random.default_rng(seed)
    age, arm = rng.normal(size=n), rng.random(n) < 0.5
    v = effect * arm + 0.3 * age + rng.normal(size=n)
    return cs.Data(
        x=pd.Series(np.where(arm, "drug", "control")),
        z={"age": age, "site": rng.choice(list(sites), n)},
        v={"marker": v},
        y=v + age + noise * rng.normal(size=n),
    )


@pytest.fixture(scope="module")
def own():
    data = rows(0.8, 300, 0)
    target = FAMILIES.fit(rows(0.8, 2000, 1, sites="bc"), rng=0)
    return cs.ShiftedCITest(FAMILIES.fit(data, rng=0), target, "surrogate"), data


@pytest.fixture
def simulated(monkeypatch):
    """Return one replicate for each cell that a planning function would run."""
    worlds = []

    def capture(cells, **_):
        worlds[:] = [cell.world for cell in cells]
        return None, 0

    def simulate(function, *arguments, seed=0, **options):
        function(*arguments, **options)
        return [world.draw(Shared(seed)) for world in worlds]

    monkeypatch.setattr(planning, "run_cells", capture)
    return simulate


def effect_on_v(model, z):
    drawn = model.sample(z=np.tile(z, (30, 1)), rng=0)
    return np.linalg.lstsq(np.c_[drawn.x, np.ones(len(drawn)), drawn.z], drawn.v)[0][0]


def test_the_nulls_keep_z_and_fit_again(own, simulated):
    test, data = own
    kept, through = simulated(check_calibration, test, data)
    for one in (kept, through):
        np.testing.assert_array_equal(one.data.z, data.z)
        assert (one.data.x != data.x).mean() > 0.3
        np.testing.assert_array_equal(parts_of(one.source).rows.v, one.data.v)
        np.testing.assert_array_equal(
            parts_of(one.target).rows.z, parts_of(procedure_of(test).target).rows.z
        )
    np.testing.assert_array_equal(kept.data.y, data.y)
    assert np.corrcoef(through.data.y, through.data.v)[0, 1] > 0.6
    assert effect_on_v(through.source, data.z) > 0.4
    assert effect_on_v(kept.target, parts_of(procedure_of(test).target).rows.z[:300]) > 0.6
    slope = parts_of(through.target).declared["v"].known.point["slopes"][-1]
    assert 0 < abs(slope) < 0.2


def test_a_real_effect_is_not_found_in_the_nulls_and_is_in_the_power_estimate(own):
    nulls = check_calibration(*own, replicates=20, rng=0).rates()
    assert nulls["null"].tolist() == ["own Y", "Y through V"]
    assert (nulls["low"] < 0.05).all()
    test, noisy = own[0], rows(0.8, 300, 0, noise=1.5)  # so that 60 rows are too few
    power = estimate_power(test, noisy, n=[60, 400], replicates=12, rng=0).rates()
    assert power["rate"][0] < power["rate"][1] > 0.9
    assert not nulls["failed"].any()
    assert not power["failed"].any()


def test_calibration_exposes_a_test_that_fails_on_its_design():
    one = small(z_shift=1.0, v_sd=1.0, n=300).simulate(rng=0)
    test = cs.ShiftedCITest.published(one.source, one.target)
    assert (check_calibration(test, one.data, replicates=60, rng=0).rates()["low"] > 0.1).all()


def test_an_effect_that_no_fit_can_remove_is_switched_off_for_the_analyst_too(simulated):
    def fixed_effect(z, x):
        level = numpyro.sample("level", dist.Normal(0.0, 2.0))
        with numpyro.plate("rows", len(z)):
            numpyro.sample("v", dist.Normal(level + z[:, 1] + x, 1.0))

    one = trial(target=1.0, n_fit=200, assumed=FAMILIES).simulate(rng=0)
    target = cs.CovariateModel(x=treatment, v=fixed_effect).fit(one.target_rows, rng=0)
    test = cs.ShiftedCITest(trial().source, target, "surrogate")
    _, through = simulated(check_calibration, test, one.data)
    assert abs(effect_on_v(through.target, one.data.z)) < 0.1


def test_a_shared_fit_stays_shared(own, simulated):
    model = procedure_of(own[0]).source
    for one in simulated(check_calibration, cs.ShiftedCITest(model, model), own[1]):
        assert not cs.log_density_ratio(one.source, one.target, one.data).any()


def test_the_truth_is_drawn_from_a_supplied_posterior(simulated):
    source = MODEL.with_posterior(v={"effect": np.random.default_rng(0).normal(0, 2, 200)})
    test, data = cs.ShiftedCITest(source, trial().target), trial().simulate(rng=0).data
    drawn = [simulated(check_calibration, test, data, seed=seed)[0].data for seed in range(12)]
    assert 1 < np.std([(one.v - one.z[:, 1])[one.x == 1].mean() for one in drawn]) < 3.5


def test_power_at_other_sizes_and_for_a_stated_effect(own, simulated):
    test, data = own
    unlabelled = from_codes(data.schema, {role: data.codes[role] for role in "zxv"})
    options = {"n": [50, 700], "n_fit": 120, "outcome": response}
    for one, n in zip(
        simulated(estimate_power, test, unlabelled, **options), (50, 700), strict=True
    ):
        assert (len(one.data), len(parts_of(one.source).rows), len(parts_of(one.target).rows)) == (
            n,
            n,
            120,
        )
        assert np.isin(one.data.z[:, 0], data.z[:, 0]).all()
    assert np.std(one.data.y - one.data.v - one.data.z[:, 0]) == pytest.approx(0.5, 0.15)


def test_a_stored_calibration_resumes(own, tmp_path):
    options, seen = {"replicates": 2, "rng": 0, "checkpoint": tmp_path}, []
    check_calibration(*own, **options)
    check_calibration(*own, **options, progress=lambda *counts: seen.append(counts))
    assert seen == [(2, 2)]
    other = cs.ShiftedCITest(
        procedure_of(own[0]).source, procedure_of(own[0]).target, "surrogate", n_labels=4
    )
    with pytest.raises(cs.InputError, match="belongs to a run with other"):
        check_calibration(other, own[1], **options)


@pytest.mark.parametrize("kind", ["binary", "count"])
def test_a_learned_outcome_keeps_its_kind(kind):
    data = rows(0.0, 3000, 2)
    y = data.y > 1 if kind == "binary" else np.round(np.abs(data.y + 2))
    data = cs.Data(x=data.x, z=data.z, v=data.v, y=y)
    drawn = LearnedOutcome.of(data, direct=True).draw(data, np.random.default_rng(0))
    assert set(drawn) <= set(data.y)
    assert drawn.mean() == pytest.approx(data.y.mean(), rel=0.1)
    assert np.corrcoef(drawn, data.y)[0, 1] > 0.6


def test_bad_plans_are_refused(own):
    test, data = own
    known, plain = trial(), trial().simulate(rng=0).data
    black_box = cs.ShiftedCITest(None, known.target, lambda x, z, v: np.ones(len(x)))
    for call, message in [
        (lambda: check_calibration("default", data), "must be a ShiftedCITest"),
        (lambda: check_calibration(test, data, fit_method="map"), "fit_method"),
        (lambda: check_calibration(test, data[:10]), "Too few rows"),
        (lambda: check_calibration(black_box, plain), "model of the source"),
        (lambda: estimate_power(test, data, n=[10]), "n must be"),
        (
            lambda: estimate_power(cs.ShiftedCITest(known.source, known.target), plain, n_fit=50),
            "change nothing",
        ),
    ]:
        with pytest.raises(cs.InputError, match=message):
            call()


@pytest.mark.slow
def test_a_real_trials_design_is_calibrated():
    frame = pd.read_csv(public_data("actg175/analysis.csv"))
    z = ["age", "wtkg", "hemo", "homo", "drugs", "karnof", "race", "gender", "symptom", "cd40"]
    source, target = (
        cs.Data.from_frame(frame[frame.population == name], x="treat", y="cens", z=z, v=["cd420"])
        for name in ("source", "target")
    )
    test = cs.ShiftedCITest(FAMILIES.fit(source, rng=0), FAMILIES.fit(target, rng=0), "surrogate")
    rates = check_calibration(test, source, replicates=400, rng=0).rates(confidence=0.99)
    assert not rates["failed"].any()
    assert (rates["low"] < 0.05).all(), rates
    assert (rates["high"] > 0.04).all(), rates


@pytest.mark.slow
def test_a_large_pilot_gives_the_power_of_its_scenario():
    options = {"assumed": FAMILIES, "n_fit": 500, "source": 0.0, "target": 0.25}
    real = run_study(trial(**options), "surrogate", replicates=400, rng=0).rates().iloc[0]
    pilot = trial(**options | {"n": 20_000, "n_fit": 100_000}).simulate(rng=1)
    test = cs.ShiftedCITest(pilot.source, pilot.target, "surrogate")
    found = estimate_power(test, pilot.data, n=200, n_fit=500, replicates=400, rng=2).rates()
    assert 0.2 < real["rate"] < 0.9
    assert abs(found["rate"][0] - real["rate"]) < stats.norm.isf(0.002) * (0.5 / 400) ** 0.5

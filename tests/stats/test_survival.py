"""Cox fits against statsmodels, and stand-in times against the truth under one wrong model."""

import numpy as np
import pytest

from cspcr_ppl.stats.survival import Cox, Exits, Hazard, relative_risk, stand_in_times


def sample(n, digits):
    rng = np.random.default_rng(0)
    w = rng.uniform(-1, 1, (n, 1))
    time, end = rng.exponential(np.exp(-w[:, 0])), rng.exponential(1.5 * np.exp(-0.8 * w[:, 0]))
    time, end = (np.ceil(part * 10**digits) / 10**digits for part in (time, end))
    return w, time, Exits.before(1.0, np.minimum(time, end), time <= end)


def hazard(exits, happened, design):
    model = Cox(exits, happened, np.ones(len(design)), 0, exits.n_ticks)
    risk = relative_risk(model.fit(design, np.full(1, 1e-9), np.zeros(len(design))))
    return Hazard(risk[None], model.baseline(risk)[None])


def test_slopes_match_statsmodels_with_ties():
    api = pytest.importorskip("statsmodels.api")
    w, _, exits = sample(500, 1)
    (slope,) = api.PHReg(exits.time, w, exits.event).fit().params
    log_risk = np.log(hazard(exits, exits.event, w).risks[0])
    assert np.polyfit(w[:, 0], log_risk, 1)[0] == pytest.approx(slope, abs=1e-3)


@pytest.mark.parametrize("digits", [1, 6])
def test_without_covariates_the_mean_is_kaplan_and_meiers(digits):
    w, _, exits = sample(300, digits)
    area, alive, last = 0.0, 1.0, 0.0
    for time in exits.times:
        area, last = area + alive * (time - last), time
        alive *= 1 - (exits.event & (exits.time == time)).sum() / (exits.time >= time).sum()
    hazards = (hazard(exits, happened, 0 * w) for happened in (exits.event, exits.censored))
    assert stand_in_times(exits, *hazards)[0].mean() == pytest.approx(area, rel=1e-9)


@pytest.mark.parametrize(("event", "censoring"), [(1, 1), (1, 0), (0, 1), (0, 0)])
def test_one_right_model_is_enough(event, censoring):
    w, time, exits = sample(100_000, 6)
    hazards = hazard(exits, exits.event, event * w), hazard(exits, exits.censored, censoring * w)
    errors = (stand_in_times(exits, *hazards)[0] - np.minimum(time, 1))[w[:, 0] > 0.3]
    statistic = abs(errors.mean()) / errors.std() * np.sqrt(len(errors))
    assert statistic < 3 if event or censoring else statistic > 20

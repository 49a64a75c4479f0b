"""A function that has changed gives its new value or an error, and no two laws are merged."""

import functools
import pickle
import types
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats

import cspcr_ppl as cs
from cspcr_ppl.models.model import bind
from cspcr_ppl.models.programs.function import ModelFunction
from cspcr_ppl.models.programs.snapshot import snapshot
from cspcr_ppl.studies.outcome import OutcomeModel
from tests.models.support import factor_of, normal_rows

RNG = np.random.default_rng(0)
Z = RNG.normal(size=(60, 1))
DATA = cs.Data(x=RNG.normal(Z[:, 0]), z=Z)


def expected(slope):
    return stats.norm.logpdf(DATA.x, slope * Z[:, 0])


def reading(slope, how):
    """A model of X that gets its slope from `slope()`, in one of several places."""

    class Own(dist.Normal):
        def log_prob(self, value):
            return super().log_prob(value - (slope() - 1) * self.loc)

    def in_own_distribution(z):
        with numpyro.plate("rows", len(z)):
            numpyro.sample("x", Own(z[:, 0], 1.0))

    def in_scan(z):
        scan(lambda *_: (None, normal_rows(z, slope() * z[:, 0])), None, None, length=1)

    def in_callback(z):
        shape = jax.ShapeDtypeStruct((len(z),), float)
        normal_rows(z, jax.pure_callback(lambda z: slope() * np.asarray(z)[:, 0], shape, z))

    return {
        "jax": lambda z: normal_rows(z, slope() * z[:, 0]),
        "numpy": lambda z: normal_rows(z, slope() * np.asarray(z)[:, 0]),
        "distribution": in_own_distribution,
        "scan": in_scan,
        "callback": in_callback,
    }[how]


@pytest.mark.parametrize("how", ["jax", "numpy", "distribution", "scan", "callback"])
def test_a_changed_value_is_seen(how, tmp_path):
    path = tmp_path / "slope.npy"
    model = cs.CovariateModel(x=reading(lambda: np.load(path), how))
    for slope in (1.0, 3.0):
        np.save(path, slope)
        np.testing.assert_allclose(model.log_prob(DATA), expected(slope))


def test_a_change_that_no_tested_row_has_shown_is_seen():
    limit = types.SimpleNamespace(value=10.0)
    model = cs.CovariateModel(x=lambda z: normal_rows(z, jnp.minimum(z[:, 0], limit.value)))
    model.log_prob(DATA)
    limit.value = 20.0
    assert model.log_prob(cs.Data(x=[20.0], z=[[30.0]])) == pytest.approx(stats.norm.logpdf(0))


class Weak(NamedTuple):
    slope: float

    def __call__(self, z):
        normal_rows(z, self.slope * z[:, 0])


class Strong(Weak):
    def __call__(self, z):
        normal_rows(z, 3 * self.slope * z[:, 0])


def test_only_equal_laws_share_a_key():
    def key(function):
        return bind(DATA, cs.CovariateModel(x=function))[1][0].factors["x"].key

    assert key(Weak(3.0)) == key(Strong(1.0)) != key(Weak(1.0))
    ratio = cs.log_density_ratio(*(cs.CovariateModel(x=f(1.0)) for f in (Weak, Strong)), DATA)
    np.testing.assert_allclose(ratio, expected(3) - expected(1))
    uncompiled = reading(lambda: 1.0, "numpy")
    assert key(uncompiled) != key(uncompiled)  # Its value at other rows may have changed.


def test_swapping_two_parameters_makes_another_law():
    def model(z, pick):
        slopes = [numpyro.sample(name, dist.Normal(0.0, 1.0)) for name in "ab"]
        normal_rows(z, slopes[pick] * z[:, 0])

    for pick, slope in enumerate((1.0, 3.0)):
        blank = cs.CovariateModel(x=functools.partial(model, pick=pick))
        found = blank.with_posterior(x={"a": 1.0, "b": 3.0}).log_prob(DATA)
        np.testing.assert_allclose(found, expected(slope))


def test_a_function_is_run_once_a_bind_and_nothing_is_compiled_again(caplog):
    calls, fit = [], types.SimpleNamespace(params=np.array([3.0]))
    fit.model = fit  # As in statsmodels, the object reaches itself.

    def treatment(z):
        calls.append(1)
        normal_rows(z, z @ fit.model.params)

    models = cs.CovariateModel(x=treatment), cs.CovariateModel(x=treatment)
    cs.log_density_ratio(*models, DATA)
    calls.clear()
    with jax.log_compiles():
        cs.log_density_ratio(*models, cs.Data(x=-DATA.x, z=-Z))
    assert len(calls) == 1 and not caplog.records


def test_a_bound_model_stays_as_it_was_at_a_new_shape():
    def treatment(z):
        with numpyro.plate("rows", len(z)):
            numpyro.sample("x", dist.Laplace(z @ slopes, 1.0))

    slopes, z = np.array([2.0]), np.random.default_rng(1).normal(size=(3000, 1))
    law = bind(DATA, cs.CovariateModel(x=treatment))[1][0].factors["x"].given(z)
    slopes[:] = -2.0
    noise = law.draw(np.random.default_rng(0), 1)[0] - 2 * z
    assert stats.kstest(noise.ravel(), "laplace").pvalue > 1e-3
    assert len(np.unique(noise)) == len(z)
    np.testing.assert_allclose(law.log_prob(z), stats.laplace.logpdf(z, 2 * z)[:, 0])


def test_an_uncompiled_model_that_has_changed_is_refused():
    slope = [1.0]
    factor = bind(DATA, cs.CovariateModel(x=reading(lambda: slope[0], "numpy")))[1][0].factors["x"]
    slope[0] = 3.0
    with pytest.raises(cs.ModelError, match="'x' computes something else"):
        factor.given(Z)


def test_a_function_that_draws_from_numpy_is_refused():
    with pytest.raises(cs.ModelError, match="random numbers outside"):
        cs.CovariateModel(x=reading(RNG.normal, "jax")).log_prob(DATA)


SETTINGS = {"prior": dist.Normal(0.0, 1.0), "unit": 1.0}


def adjustable(z):
    normal_rows(z, SETTINGS["unit"] * numpyro.sample("slope", SETTINGS["prior"]) * z[:, 0])


def test_a_posterior_outlives_only_changes_that_keep_its_meaning(monkeypatch):
    fitted = pickle.loads(pickle.dumps(cs.CovariateModel(x=adjustable).fit(DATA, rng=0)))
    slope = factor_of(fitted).params["slope"]
    monkeypatch.setitem(SETTINGS, "prior", dist.Normal(0.0, 9.0))
    np.testing.assert_allclose(fitted.log_prob(DATA), expected(slope))
    for name, value in [("unit", 3.0), ("prior", dist.HalfNormal(1.0))]:
        with monkeypatch.context() as patch:
            patch.setitem(SETTINGS, name, value)
            with pytest.raises(cs.ModelError, match="'x' has changed since it was fitted"):
                fitted.log_prob(DATA)
    monkeypatch.setitem(SETTINGS, "unit", 3.0)
    exact = 3 * Z[:, 0] @ DATA.x / (9 * Z[:, 0] @ Z[:, 0] + 1 / 81)
    assert factor_of(fitted.fit(DATA, rng=0)).params["slope"] == pytest.approx(exact)


def test_an_outcome_model_is_never_stale_or_a_mixture():
    def outcome(z):
        normal_rows(z, settings.level, 1e-9, "y")

    settings = types.SimpleNamespace(level=1.0)
    before = OutcomeModel(outcome, {}, False)
    np.testing.assert_allclose(before.draw(DATA, RNG), 1)
    settings.level = 3.0
    np.testing.assert_allclose(OutcomeModel(outcome, {}, False).draw(DATA, RNG), 3)
    np.testing.assert_allclose(before.draw(DATA, RNG), 1)
    with pytest.raises(cs.ModelError, match="changed during the study"):
        before.draw(DATA[:40], RNG)


SLOPE = np.array([1.0])
MODULE = types.ModuleType("settings")


def plain_functions():
    """Each reaches its slope in a way that a snapshot follows. Its partner sets that slope."""
    cell, nested, MODULE.slope, SLOPE[:] = 1.0, {"slopes": [1.0]}, 1.0, 1.0

    def set_cell(slope):
        nonlocal cell
        cell = slope

    def helper(slope=1.0):
        return slope

    helper.factor = 1.0
    bound = functools.partial(lambda slope: slope, slope=1.0)
    on_device = [jnp.array(1.0)]
    return {
        "closure": (lambda: cell, set_cell),
        "array in place": (lambda: SLOPE[0], SLOPE.fill),
        "container": (lambda: nested["slopes"][0], lambda s: nested["slopes"].insert(0, s)),
        "module": (lambda: MODULE.slope, lambda s: setattr(MODULE, "slope", s)),
        "default": (helper, lambda s: setattr(helper, "__defaults__", (s,))),
        "attribute": (lambda: helper.factor, lambda s: setattr(helper, "factor", s)),
        "partial": (bound, lambda s: bound.keywords.update(slope=s)),
        "inner code": (lambda: sum([cell for _ in range(1)]), set_cell),
        "jax array": (lambda: on_device[0], lambda s: on_device.insert(0, jnp.array(s))),
    }


@pytest.mark.parametrize("how", plain_functions())
def test_a_plain_function_is_traced_again_exactly_when_it_has_changed(how, monkeypatch):
    slope, set_slope = plain_functions()[how]
    model, traces = cs.CovariateModel(x=reading(slope, "jax")), []
    model.log_prob(DATA)
    behaviour = ModelFunction.behaviour
    monkeypatch.setattr(ModelFunction, "behaviour", lambda f: traces.append(1) or behaviour(f))
    np.testing.assert_allclose(model.log_prob(DATA), expected(1))
    assert not traces
    set_slope(3.0)
    np.testing.assert_allclose(model.log_prob(DATA), expected(3))


def imports():
    import os

    return os.environ


@pytest.mark.parametrize(
    "function",
    [
        lambda: np.load("slope.npy"),
        lambda: jnp.load("slope.npy"),
        lambda: np.random.default_rng().normal(),
        lambda: RNG.normal(),
        lambda: open("slope").read(),  # noqa: SIM115
        lambda: globals()["SLOPE"],
        lambda: (lambda module: module.slope)(MODULE),
        lambda: MODULE.__dict__["slope"],
        lambda: SLOPE.base,
        lambda: Weak(1.0),
        lambda: not_yet_defined,  # noqa: F821
        imports,
        Weak(1.0),
        jax.jit(lambda: 1.0),
    ],
)
def test_what_may_hide_a_change_has_no_snapshot(function):
    assert snapshot(function) is None


def test_an_outer_handler_is_not_mistaken_for_no_change():
    def shifted(z):
        normal_rows(z, numpyro.deterministic("slope", 1.0) * z[:, 0])

    assert snapshot(shifted) is not None
    with numpyro.handlers.substitute(data={"slope": 3.0}):
        assert snapshot(shifted) is None

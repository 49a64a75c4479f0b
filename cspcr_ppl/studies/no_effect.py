"""A model of V with X's effect switched off, which makes the null true in its population."""

from dataclasses import dataclass, replace

import numpy as np

from cspcr_ppl.data.data import Data
from cspcr_ppl.data.schema import Schema
from cspcr_ppl.models.declared import Declared
from cspcr_ppl.models.factor import Factor
from cspcr_ppl.models.model import CovariateModel, ModelParts, model_from, own_population, parts_of
from cspcr_ppl.models.population import Population
from cspcr_ppl.models.posterior import FitOptions, Parameters, Posterior
from cspcr_ppl.runtime.seeds import stream
from cspcr_ppl.stats.laws import Law

# The log likelihood that a fit may lose to its prior's shrinkage, and still count as the truth.
_MOST_LOST = 2.0


def without_x_effect(model: CovariateModel, data: Data) -> CovariateModel:
    """`model`, with every row's V drawn as if its X were the median in `data`."""
    parts = parts_of(model)
    declared, coding = parts.declared["v"], (parts.origin or data).schema.x
    median = np.nanquantile(data.schema.x.translate(data.codes["x"], coding), 0.5, method="lower")
    fixed = _DeclaredAtFixedX("v", declared.spec, declared.known, declared.roles, x=float(median))
    if isinstance(declared.known, Posterior):
        fixed = replace(fixed, learnable=_is_learnable(parts, fixed))
    return model_from(parts.with_factor(fixed))


def with_fit(part: Declared, fit: Posterior) -> Declared:
    """`part` with a new fit.

    If the model can learn that X has no effect, the analyst is left to learn it from the rows.
    Otherwise the new fit keeps X fixed, or the analyst's model would be wrong.
    """
    if isinstance(part, _DeclaredAtFixedX) and part.learnable:
        return Declared(part.role, part.spec, fit, part.roles)
    return replace(part, known=fit)


def _is_learnable(parts: ModelParts, fixed: Declared) -> bool:
    """Whether some parameters give X no effect: if so, a fit explains rows as well as the truth."""
    assert parts.rows is not None
    truth, rng = own_population(model_from(parts.with_factor(fixed))), stream(0)
    rows, integer_x = truth.draw(parts.rows.codes["z"], rng), truth.factors["x"].is_integer
    fit = Declared("v", fixed.spec, roles=fixed.roles).fit(rows, integer_x, FitOptions(), rng)
    fitted = Population(rows.schema, {"v": fit.bind(rows.schema, integer_x)})
    return bool(np.sum(truth.log_prob("v", rows) - fitted.log_prob("v", rows)) < _MOST_LOST)


@dataclass(frozen=True)
class _DeclaredAtFixedX(Declared):
    """A declared V whose factor sees `x` in place of every row's X."""

    x: float = 0.0
    learnable: bool = False

    def bind(self, schema: Schema, integer_x: bool) -> Factor:
        return _FactorAtFixedX(super().bind(schema, integer_x), self.x)


class _FactorAtFixedX(Factor):
    """The `inner` factor, given `x` in place of every row's X."""

    inner: Factor

    def __init__(self, inner: Factor, x: float) -> None:
        self.inner, self.x, self.key = inner, x, (inner.key, x)
        self.role, self.support, self.nominal = inner.role, inner.support, inner.nominal
        self.posterior, self.params = inner.posterior, inner.params

    def _fixed(self, x: np.ndarray | None) -> np.ndarray:
        assert x is not None
        return np.full(x.shape, self.x)

    def given(self, z: np.ndarray, x: np.ndarray | None = None) -> Law:
        return self.inner.given(z, self._fixed(x))

    def limits(self, z: np.ndarray, x: np.ndarray | None) -> np.ndarray | None:
        return self.inner.limits(z, self._fixed(x))

    def gradient(
        self, value: np.ndarray, z: np.ndarray, x: np.ndarray | None, cotangent: np.ndarray
    ) -> np.ndarray:
        return self.inner.gradient(value, z, self._fixed(x), cotangent)

    def constrain(self, coordinates: np.ndarray) -> list[Parameters]:
        return self.inner.constrain(coordinates)

    def at(self, params: Parameters) -> Factor:
        return _FactorAtFixedX(self.inner.at(params), self.x)

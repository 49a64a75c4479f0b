"""Ready-made families that only guide the weights, on scores that skew and outliers cannot upset.

A density ratio does not change under a monotone map that both populations share. So both models
see each numeric column through one map, and their densities are those of the scores.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np

from cspcr_ppl.data.data import Data, from_codes
from cspcr_ppl.data.schema import Schema
from cspcr_ppl.learners.terms import Curve, Term, from_table
from cspcr_ppl.models.declared import Declared
from cspcr_ppl.models.factor import Factor
from cspcr_ppl.models.model import CovariateModel, model_from, parts_of
from cspcr_ppl.models.population import Population
from cspcr_ppl.models.posterior import FitOptions, Parameters, Posterior
from cspcr_ppl.models.regression.factor import column_prefix
from cspcr_ppl.runtime.seeds import stream
from cspcr_ppl.stats.laws import Bounds, Law

_BLUR = 0.01

Maps = Mapping[str, tuple[Curve, ...]]  # for "x" and "v", a curve for each column that has one


def _to_scores(curves: tuple[Curve, ...], codes: np.ndarray) -> np.ndarray:
    scores = np.array(codes, dtype=float)
    for curve in curves:
        scores[..., curve.column] = curve(codes[..., curve.column])
    return scores


def _from_scores(curves: tuple[Curve, ...], scores: np.ndarray) -> np.ndarray:
    return _to_scores(tuple(Curve(c.column, c.values, c.knots) for c in curves), scores)


@dataclass(frozen=True)
class Scored(Declared):
    """A dict of families, of which some model their column's normal score.

    One that is `lent` keeps the fit that it had in the other population.
    """

    maps: Maps = field(default_factory=dict)
    lent: bool = False

    def describe(self) -> str:
        parts = [f"{name}: {type(family).__name__}" for name, family in self.spec.items()]
        for curve in self.maps[self.role]:
            parts[curve.column] += " on normal scores"
        return ", ".join(parts)

    def fit(
        self, data: Data, integer_x: bool, options: FitOptions, rng: np.random.Generator
    ) -> Declared:
        if self.lent:
            return self
        scores = {role: _to_scores(curves, data.codes[role]) for role, curves in self.maps.items()}
        # A little noise gives a density to a column that is tied, or that others determine.
        blurred = [curve.column for curve in self.maps[self.role]]
        scores[self.role][:, blurred] += stream(0).normal(0, _BLUR, (len(data), len(blurred)))
        scored = from_codes(data.schema, data.codes | scores, data.outcome, data.sampling)
        return super().fit(scored, integer_x, options, rng)

    def confounding_terms(self, schema: Schema) -> list[Term] | None:
        """The terms of Z that X's families found, whatever their link."""
        if self.role != "x" or not isinstance(self.known, Posterior):
            return None
        names = (column_prefix(schema.x, k) + "terms" for k in range(len(schema.x)))
        tables = (self.known.point[name] for name in names if name in self.known.point)
        terms, width = chain(*map(from_table, tables)), len(schema.z.design_names)
        return [term for term in terms if all(curve.column < width for curve in term)]

    def bind(self, schema: Schema, integer_x: bool) -> Factor:
        return _ScoredFactor(super().bind(schema, integer_x), self.maps, self.lent)


def borrowing_x(model: CovariateModel, fitted: CovariateModel) -> CovariateModel:
    """With the `fitted` model's X. A test on rows takes X's ratio from a classifier instead."""
    part = parts_of(fitted).declared["x"]
    assert isinstance(part, Scored)
    return model_from(parts_of(model).with_factor(replace(part, lent=True)))


def is_guide(population: Population) -> bool:
    return isinstance(population.factors["x"], _ScoredFactor)


def without_lent(population: Population) -> Population:
    """A factor that is only on loan says nothing of this population's rows."""
    factors = population.factors.items()
    own = {k: f for k, f in factors if not (isinstance(f, _ScoredFactor) and f.lent)}
    return replace(population, factors=own)


class _ScoredFactor(Factor):
    inner: Factor

    def __init__(self, inner: Factor, maps: Maps, lent: bool = False) -> None:
        self.inner, self.maps, self.lent, self.key = inner, maps, lent, inner.key
        self.role, self.support, self.nominal = inner.role, inner.support, inner.nominal
        self.posterior, self.params = inner.posterior, inner.params

    @property
    def is_integer(self) -> bool:
        return self.inner.is_integer

    def _parent(self, x: np.ndarray | None) -> np.ndarray | None:
        return None if x is None else _to_scores(self.maps["x"], x)

    def given(self, z: np.ndarray, x: np.ndarray | None = None) -> Law:
        law, curves = self.inner.given(z, self._parent(x)), self.maps[self.role]
        return _ScoredLaw(law, curves) if curves else law

    def gradient(
        self, value: np.ndarray, z: np.ndarray, x: np.ndarray | None, cotangent: np.ndarray
    ) -> np.ndarray:
        scores = _to_scores(self.maps[self.role], value)
        return self.inner.gradient(scores, z, self._parent(x), cotangent)

    def constrain(self, coordinates: np.ndarray) -> list[Parameters]:
        return self.inner.constrain(coordinates)

    def at(self, params: Parameters) -> Factor:
        return _ScoredFactor(self.inner.at(params), self.maps, self.lent)


@dataclass(frozen=True)
class _ScoredLaw(Law):
    inner: Law
    curves: tuple[Curve, ...]

    def log_prob(self, value: np.ndarray) -> np.ndarray:
        return self.inner.log_prob(_to_scores(self.curves, value))

    def draw(self, rng: np.random.Generator, size: int, balanced: bool = False) -> np.ndarray:
        return _from_scores(self.curves, self.inner.draw(rng, size, balanced))

    def cdf_bounds(self, value: np.ndarray) -> Bounds | None:
        return self.inner.cdf_bounds(_to_scores(self.curves, value))

    def centre(self) -> np.ndarray | None:
        centre = self.inner.centre()
        return None if centre is None else _from_scores(self.curves, centre[..., None])[..., 0]

"""The one call's options, checked, with each default settled by the others."""

import inspect
from dataclasses import dataclass
from typing import Any

from cspcr_ppl.citest.door import Test
from cspcr_ppl.citest.shifted import ShiftedCITest, needs_models
from cspcr_ppl.learners.formulas import Terms, read_terms
from cspcr_ppl.models.model import CovariateModel
from cspcr_ppl.runtime.errors import InputError

_DOORS: dict[str, Any] = {
    "default": ShiftedCITest,
    "algorithm1": ShiftedCITest.published,
    "algorithm2": ShiftedCITest.published,
    "is": ShiftedCITest.resampled,
    "pcr": ShiftedCITest.source_only,
}
_WEIGHTS = {"default": ("overlap", "full", "surrogate"), "pcr": ("none",)}


@dataclass(frozen=True)
class Plan:
    method: str
    weights: str
    reference: str
    terms: Terms
    options: dict[str, Any]

    @property
    def family_terms(self) -> str:
        return "auto" if read_terms(self.terms).search else "linear"

    @property
    def needs_z_ratio(self) -> bool:
        return self.reference == "models" and self.weights in ("full", "overlap")

    def test(self, source: CovariateModel, target: CovariateModel, z_ratio: Any) -> Test:
        if self.method == "pcr":
            return ShiftedCITest.source_only(source, **self.options)
        options = self.options | {"weights": self.weights, "z_ratio": z_ratio}
        if self.method == "default":
            options |= {"reference": self.reference, "terms": self.terms}
        if self.method == "algorithm2":
            options |= {"enhanced": True}
        test: Test = _DOORS[self.method](source, target, **options)
        return test


def make_plan(
    method: str,
    weights: str | None,
    reference: str | None,
    terms: Terms | None,
    own_models: bool,
    simple: bool,
    options: dict[str, Any],
) -> Plan:
    """`simple` says that the rows have no clusters, survey weights or filled gaps."""
    if method not in tuple(_DOORS):
        raise InputError(f"method must be one of {tuple(_DOORS)}, got {method!r}.")
    allowed = _WEIGHTS.get(method, ("full",))
    _check_choice(method, "weights", weights, allowed)
    _check_choice(method, "reference", reference, ("models", "rows")[: 1 + (method == "default")])
    known = set(inspect.signature(_DOORS[method]).parameters)
    known -= {"source", "target", "weights", "enhanced", "reference", "terms"}
    unknown = sorted(set(options) - known)
    if unknown:
        raise InputError(
            f"Method {method!r} has no option {unknown[0]!r}; it takes {sorted(known)}, and `rng`."
        )

    score, control = options.get("score"), options.get("control_variate", "learned")
    if reference is None:
        modelled = (own_models and simple) or needs_models(score, control, options.get("z_ratio"))
        reference = "models" if modelled or method != "default" else "rows"
    if weights is None:
        weights = allowed[0]
        if (method, reference) == ("default", "models"):
            weights = "surrogate" if options.get("z_ratio") is None else "full"
    if terms is None:
        terms = "auto" if method == "default" and score != "sign" else "linear"
    if read_terms(terms).formulas and method != "default":
        raise InputError(f"Method {method!r} takes no terms of your own; add them to Z as columns.")
    return Plan(method, weights, reference, terms, options)


def _check_choice(method: str, name: str, value: Any, allowed: tuple[str, ...]) -> None:
    if value not in (None, *allowed):
        raise InputError(f"With method {method!r}, {name} must be one of {allowed}, got {value!r}.")

"""What is known about a factor's parameters: a point, and the uncertainty around it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from cspcr_ppl.learners.terms import Term
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.digest import digest
from cspcr_ppl.runtime.errors import ModelError
from cspcr_ppl.stats.newton import Approximation

Parameters = dict[str, np.ndarray]
Shapes = Mapping[str, tuple[int, ...]]

_MOST_DRAWS = 400  # Each costs a pass over the rows, and 400 give a variance to about 7%.


class PosteriorError(ModelError):
    """Supplied values that do not suit the model's parameters."""


@dataclass(frozen=True)
class FitOptions:
    """`nuts` has NumPyro's own options for its sampler, as pairs of a name and a value.

    `confounding` has the terms of Z that X follows, once X's own fit has found them.
    """

    method: str = "laplace"
    chains: int = 4
    draws: int = 500
    nuts: tuple[tuple[str, Any], ...] = ()
    confounding: list[Term] | None = None

    def check_size(self, n_parameters: int) -> None:
        """Refuse a run of NUTS that could not finish, or whose draws could not be held."""
        if self.method != "nuts":
            return
        total = self.chains * self.draws
        advice = "Four chains of 500 to 5,000 draws are enough for the test."
        limits.check_limit("chains", self.chains, limits.MAX_CHAINS, advice)
        limits.check_limit("chains times draws", total, limits.MAX_DRAWS, advice)
        limits.check_limit(
            "chains times draws times the number of parameters",
            total * n_parameters,
            limits.MAX_CELLS,
            advice,
        )


@dataclass(frozen=True)
class FitReport:
    """How a posterior was made. `curvature` is 1 where a Gaussian describes it well."""

    method: str
    n_rows: int | None = None
    converged: bool = True
    divergences: int | None = None
    curvature: float | None = None


@dataclass(frozen=True, eq=False)
class Posterior:
    """A point estimate θ̂, with a Gaussian or (chain, draw, ...) draws around it, or neither.

    `fixed` names the values that were not estimated, which are a family's levels and terms.
    `notes` keeps by-products that are no part of its value, such as the record of its fit.
    """

    point: Parameters
    report: FitReport
    gaussian: Approximation | None = None
    draws: Parameters | None = None
    notes: dict[str, Any] = field(default_factory=dict, compare=False)
    fixed: frozenset[str] = field(default=frozenset(), compare=False)

    @property
    def n_parameters(self) -> int:
        """The count of estimated numbers."""
        return sum(np.size(value) for name, value in self.point.items() if name not in self.fixed)

    @property
    def uncertain(self) -> bool:
        return self.gaussian is not None or self.draws is not None

    @cached_property
    def identity(self) -> str:
        """Equal for one posterior used by both populations, whose errors then cancel."""
        return digest((self.point, self.gaussian, self.draws))

    def thinned(self, most: int = _MOST_DRAWS) -> list[Parameters]:
        flat = pooled(self.draws or {})
        total = len(next(iter(flat.values())))
        picks = np.linspace(0, total - 1, min(most, total)).round().astype(int)
        return [{name: values[k] for name, values in flat.items()} for k in picks]

    @classmethod
    def from_draws(cls, draws: Parameters, report: FitReport) -> "Posterior":
        return cls(mean_of(pooled(draws)), report, draws=draws)


def stack_draws(draws: list[Parameters], chains: int) -> Parameters:
    """A list of draws, chain after chain, as arrays of (chain, draw, ...)."""
    shape = chains, len(draws) // chains
    return {
        name: np.reshape([draw[name] for draw in draws], shape + np.shape(first))
        for name, first in draws[0].items()
    }


def pooled(draws: Parameters) -> Parameters:
    return {k: v.reshape(v.shape[0] * v.shape[1], *v.shape[2:]) for k, v in draws.items()}


def mean_of(draws: Parameters) -> Parameters:
    """Of draws on the first axis. Whole numbers have no mean, so their first draw stands for it."""
    return {
        k: v[0] if v.dtype.kind != "f" or (v == v[0]).all() else v.mean(axis=0)
        for k, v in draws.items()
    }


def shaped_posterior(values: Parameters, shapes: Shapes, report: FitReport, role: str) -> Posterior:
    """Read supplied values against the model's parameter shapes; other entries are ignored."""
    if not shapes:
        raise PosteriorError(
            f"A posterior with {sorted(values)} was given for {role!r}, but that factor has no "
            "parameters. Parameters are the sample sites that have no value for each row."
        )
    picked = {}
    for name, shape in shapes.items():
        if name not in values:
            raise PosteriorError(
                f"The posterior for {role!r} lacks the parameter {name!r}; it has {sorted(values)}."
            )
        value = values[name]
        extra = value.ndim - len(shape)
        if not 0 <= extra <= 2 or value.shape[extra:] != shape or 0 in value.shape[:extra]:
            raise PosteriorError(
                f"Parameter {name!r} of {role!r} must have shape {shape}, after any chain and draw "
                f"axes, got {value.shape}."
            )
        if not np.isfinite(value).all():
            raise PosteriorError(f"Parameter {name!r} of {role!r} has a NaN or infinite value.")
        picked[name] = value.reshape((1,) * (2 - extra) + value.shape)
    counts = {name: value.shape[:2] for name, value in picked.items() if value.shape[:2] != (1, 1)}
    if len(set(counts.values())) > 1:
        raise PosteriorError(
            f"The parameters of {role!r} must have equally many draws, got {counts}."
        )
    if not counts:
        return Posterior({name: value[0, 0] for name, value in picked.items()}, report)
    lead = next(iter(counts.values()))
    limits.check_limit(
        f"The number of draws times the number of parameters of {role!r}",
        math.prod(lead) * sum(map(math.prod, shapes.values())),
        limits.MAX_CELLS,
        f"Thin the draws: the test uses at most {_MOST_DRAWS} of them for its variance.",
    )
    draws = {name: np.broadcast_to(value, lead + shapes[name]) for name, value in picked.items()}
    return Posterior.from_draws(draws, report)

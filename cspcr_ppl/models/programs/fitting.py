"""Fit a program's parameters by Laplace, NUTS or SVI."""

import math
from typing import Any

import numpy as np

from cspcr_ppl.models import samplers
from cspcr_ppl.models.factor import TITLES
from cspcr_ppl.models.posterior import FitOptions, FitReport, Posterior, stack_draws
from cspcr_ppl.models.programs.factor import ProgramFactor, constrained
from cspcr_ppl.models.programs.law import padded_chunks
from cspcr_ppl.models.programs.program import Program
from cspcr_ppl.models.programs.sites import IMPOSSIBLE
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.errors import InputError, ModelError
from cspcr_ppl.stats.newton import Approximation, Objective, curvature_ratio, laplace

_MIXTURE_STARTS = 6


def fit_program(
    program: Program,
    value: np.ndarray,
    z: np.ndarray,
    x: np.ndarray | None,
    options: FitOptions,
    rng: np.random.Generator,
) -> Posterior:
    problem = _Problem(program, (z, np.zeros(len(z)) if x is None else x, value))
    if options.method == "nuts":
        frame = Approximation(np.zeros(problem.size), np.eye(problem.size))
        starts = np.array([problem.start(rng, 1.0) for _ in range(options.chains)])
        draws, divergences = samplers.nuts(*problem.whole(), frame, starts, options.draws, rng)
        params = constrained(program, draws.reshape(-1, problem.size), problem.some_rows)
        report = FitReport("nuts", len(z), divergences=divergences)
        return Posterior.from_draws(stack_draws(params, options.chains), report)
    mixture = bool(program.layout.latent)
    spreads = [0.1] + [1.0] * (_MIXTURE_STARTS - 1) * mixture
    starts = np.array([problem.start(rng, spread) for spread in spreads])
    # A fault in the model is a better message than a failure to find its mode.
    ProgramFactor(program, problem.at(starts[0])).audit(value, z, x)
    converged = True
    try:
        gaussian = laplace(problem.objective, starts, problem.title)
    except ModelError:
        if options.method == "laplace":
            raise
        gaussian = Approximation(starts[0], np.eye(problem.size))
    if options.method == "svi":
        gaussian, converged = samplers.svi(*problem.whole(), gaussian, rng)
    curvature = curvature_ratio(problem.objective, gaussian)
    report = FitReport(options.method, len(z), converged, curvature=curvature)
    point = problem.at(gaussian.mean).point
    return Posterior(point, report, gaussian, notes={"rows": problem.some_rows})


class _Problem:
    def __init__(self, program: Program, rows: tuple[np.ndarray, np.ndarray, np.ndarray]) -> None:
        self.program, self.rows = program, rows
        self.title = TITLES[program.signature.role]
        self.size = _n_coordinates(program)
        self.chunks = self._chunks(min(4096, 2**24 // (min(self.size, 256) * program.layout.cost)))
        self.some_rows = tuple(np.array(part) for part in self.chunks[0][:3])
        self.objective = Objective(self._value, self._derivatives)

    def _chunks(self, most: int) -> list[tuple[Any, ...]]:
        chunks: list[tuple[Any, ...]] = []
        for picked, real in padded_chunks(len(self.rows[0]), most):
            z, x, value = (part[picked] for part in self.rows)
            chunks.append((z, x, value, np.arange(len(z)) < real, float(not chunks)))
        return chunks

    def whole(self) -> tuple[samplers.Potential, Any]:
        """The potential over all rows at once, and its arguments."""
        (args,) = self._chunks(2 * len(self.rows[0]))
        if self.program.eager:
            return (lambda flat, _: self.program.potential(flat, args)), None
        return self.program.potential, args

    def _value(self, flat: np.ndarray) -> float:
        total = sum(float(self.program.value(flat, chunk)) for chunk in self.chunks)
        return total if total < -IMPOSSIBLE / 2 else math.inf

    def _derivatives(self, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gradient, hessian = np.zeros(self.size), np.zeros((self.size, self.size))
        for chunk in self.chunks:
            first, second = self.program.derivatives(flat, chunk)
            gradient += np.asarray(first)
            hessian += np.asarray(second)
        return gradient, (hessian + hessian.T) / 2

    def at(self, flat: np.ndarray) -> Posterior:
        (point,) = constrained(self.program, flat[None], self.some_rows)
        return Posterior(point, FitReport("trial"))

    def start(self, rng: np.random.Generator, spread: float) -> np.ndarray:
        """A point of finite density: near zero if there is one, else further out or closer in."""
        for scale in spread * np.array([1, 1, 1e-2, 1e-4, *np.repeat([3, 10, 30, 100], 8)]):
            point = scale * rng.standard_normal(self.size)
            if math.isfinite(self._value(point)):
                return point
        z, x, value = self.rows
        trial = ProgramFactor(self.program, self.at(np.zeros(self.size)))
        density = trial.given(z, x).log_prob(value)
        raise InputError(
            f"The model of {self.title} cannot be fitted: it rules out row {density.argmin()} "
            f"(value {value[density.argmin()]}) at every parameter value tried. Check its support."
        )


def _n_coordinates(program: Program) -> int:
    size = 0
    for name, parameter in program.layout.parameters.items():
        if parameter.free_shape is None:
            raise ModelError(
                f"Parameter {name!r} is discrete, which `fit` cannot estimate. Put it in the row "
                "plate if it varies by row, or supply its draws with `with_posterior`."
            )
        size += math.prod(parameter.free_shape)
    limits.check_limit(
        "The number of parameters",
        size,
        limits.MAX_PARAMETERS,
        "Fit the model yourself and pass the draws to `with_posterior`.",
    )
    return size

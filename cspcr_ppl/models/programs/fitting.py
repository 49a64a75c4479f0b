"""Fit a program's parameters by Laplace, NUTS or SVI."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from cspcr_ppl.models import samplers
from cspcr_ppl.models.factor import TITLES
from cspcr_ppl.models.guards import float32_note, renumbered
from cspcr_ppl.models.posterior import FitOptions, FitReport, Posterior, stack_draws
from cspcr_ppl.models.programs import indices
from cspcr_ppl.models.programs.computations import MOST_NUMBERS, Rows
from cspcr_ppl.models.programs.factor import FitRecord, ProgramFactor, constrained
from cspcr_ppl.models.programs.faults import naming_faults
from cspcr_ppl.models.programs.law import chunk_size, padded_chunks
from cspcr_ppl.models.programs.program import FEWEST_ROWS, FitKernels, Program
from cspcr_ppl.models.programs.sites import IMPOSSIBLE
from cspcr_ppl.models.programs.tracing import blank
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.arrays import spread_rows
from cspcr_ppl.runtime.errors import InputError, ModelError
from cspcr_ppl.stats.newton import Approximation, Objective, curvature_ratio, laplace

_MIXTURE_STARTS = 6
_MOST_ROWS = 4096  # in a chunk, and in the record of a fit


def fit_program(
    program: Program,
    value: np.ndarray,
    z: np.ndarray,
    x: np.ndarray | None,
    options: FitOptions,
    rng: np.random.Generator,
) -> Posterior:
    x = np.zeros(len(z)) if x is None else x
    with renumbered(), naming_faults(program, z, x[None]):
        problem = _Problem(program, (z, x, value))
        options.check_size(problem.size)
        problem.check_indices()
        fit = _fit_draws if options.method == "nuts" else _fit_gaussian
        posterior = fit(problem, options, rng)
    kept = np.arange(len(z))[spread_rows(len(z), _MOST_ROWS)]
    with renumbered(kept):
        law = ProgramFactor(program, posterior).given(z[kept], x[kept])
        densities = law.log_prob(value[kept])
    record = FitRecord(
        prior_rows=problem.prior_rows,
        trial=program.function.trial,
        rows=(z[kept], x[kept], value[kept]),
        densities=densities,
        digests={program.behaviour.digest},
    )
    return replace(posterior, notes={"fit": record})


def _fit_draws(problem: "_Problem", options: FitOptions, rng: np.random.Generator) -> Posterior:
    frame = Approximation(np.zeros(problem.size), np.eye(problem.size))
    starts = np.array([problem.start(rng, 1.0) for _ in range(options.chains)])
    problem.audit(starts[0])
    draws, divergences = samplers.nuts(*problem.whole(), frame, starts, options.draws, rng)
    params = constrained(problem.program, draws.reshape(-1, problem.size), problem.prior_rows)
    report = FitReport("nuts", problem.n, divergences=divergences)
    return Posterior.from_draws(stack_draws(params, options.chains), report)


def _fit_gaussian(problem: "_Problem", options: FitOptions, rng: np.random.Generator) -> Posterior:
    more_starts = _MIXTURE_STARTS - 1 if problem.program.layout.latent else 0
    starts = np.array([problem.start(rng, spread) for spread in [0.1] + [1.0] * more_starts])
    problem.audit(starts[0])
    try:
        gaussian = laplace(problem.objective, starts, problem.title)
    except ModelError as error:
        if error.__cause__ is not None:  # The model itself failed, not the search.
            raise
        if options.method == "laplace":
            raise ModelError(f"{error}{float32_note()}") from None
        gaussian = Approximation(starts[0], np.eye(problem.size))
    converged = True
    if options.method == "svi":
        gaussian, converged = samplers.svi(*problem.whole(), gaussian, rng)
    curvature = curvature_ratio(problem.objective, gaussian)
    report = FitReport(options.method, problem.n, converged, curvature=curvature)
    return Posterior(problem.factor_at(gaussian.mean).params, report, gaussian)


class _Problem:
    """The log posterior, summed over padded chunks of rows unless the priors read the rows."""

    def __init__(self, program: Program, rows: Rows) -> None:
        self.program, self.rows, self.n = program, rows, len(rows[0])
        self.title, self.size = TITLES[program.role], _n_coordinates(program)
        self.objective = Objective(self._value, self._derivatives)
        most = min(_MOST_ROWS, MOST_NUMBERS // (min(self.size, 256) * program.layout.cost))
        self.chunk_rows, self.whole_rows = chunk_size(self.n, most), chunk_size(self.n, 2 * self.n)
        self.prior_digest, self.prior_rows = self._prior_digest(rows), self._first(FEWEST_ROWS)
        if self._reads_rows():
            self.chunk_rows = self.whole_rows = self.n
            self.prior_rows = rows
        self.chunks = self._chunks(self.chunk_rows)

    def _first(self, size: int) -> Rows:
        z, x, value = (part[np.minimum(np.arange(size), self.n - 1)] for part in self.rows)
        return z, x, value

    def _prior_digest(self, rows: Rows) -> str:
        return self.program.function.site_digests(self.program.behaviour.prior_sites, *rows[:2])

    def _reads_rows(self) -> bool:
        """Whether the priors, or the number of groups, would differ in a padded chunk."""
        if self.program.function.anchors is not None:
            return True
        sizes = {FEWEST_ROWS, self.chunk_rows, self.whole_rows} - {self.n}
        try:
            with np.errstate(all="ignore"):
                return any(self._prior_digest(self._first(k)) != self.prior_digest for k in sizes)
        except ModelError:  # The real rows did not fail.
            return True

    def _chunks(self, size: int) -> list[FitKernels]:
        chunks: list[FitKernels] = []
        for picked, real in padded_chunks(self.n, size):
            z, x, value = (part[picked] for part in self.rows)
            count_prior = 0.0 if chunks else 1.0
            is_real = np.arange(size) < real
            chunks.append(self.program.fit_kernels((z, x, value, is_real, count_prior)))
        return chunks

    def whole(self) -> tuple[samplers.Potential, Any]:
        """The potential over all rows at once, and its arguments."""
        (chunk,) = self._chunks(self.whole_rows)
        traced = chunk.potential.traced(blank(self.size), chunk.argument, variant=self.prior_digest)
        return traced, chunk.argument

    def _value(self, flat: np.ndarray) -> float:
        total = sum(
            float(chunk.potential(flat, chunk.argument, variant=self.prior_digest))
            for chunk in self.chunks
        )
        return total if total < -IMPOSSIBLE / 2 else math.inf

    def _derivatives(self, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gradient, hessian = np.zeros(self.size), np.zeros((self.size, self.size))
        for chunk in self.chunks:
            first, second = chunk.derivatives(flat, chunk.argument, variant=self.prior_digest)
            gradient += np.asarray(first)
            hessian += np.asarray(second)
        return gradient, (hessian + hessian.T) / 2

    def factor_at(self, flat: np.ndarray) -> ProgramFactor:
        (point,) = constrained(self.program, flat[None], self.prior_rows)
        return ProgramFactor(self.program, Posterior(point, FitReport("trial")))

    def audit(self, flat: np.ndarray) -> None:
        """A fault in the model makes a better message than a fit that fails because of it."""
        z, x, value = self.rows
        self.factor_at(flat).audit(value, z, x)

    def check_indices(self) -> None:
        program, (z, x, value) = self.program, self.rows
        if not program.has_indexing:
            return
        # No coordinate is zero, since a zero coefficient would hide what it multiplies.
        flat = 0.1 + 0.05 * np.cos(np.arange(self.size))
        self.factor_at(flat).general_law(z, x).check_indices(x[None], value[None])
        if program.prior_misread(flat, self.prior_rows):
            problem = indices.describe_bad_index(*program.traced_prior(flat, self.prior_rows))
            raise ModelError(f"{program.subject} fails in a prior: {problem}. {indices.ADVICE}")

    def start(self, rng: np.random.Generator, spread: float) -> np.ndarray:
        """A point of finite density: near zero if there is one, else further out or closer in."""
        for scale in spread * np.array([1, 1, 1e-2, 1e-4, *np.repeat([3, 10, 30, 100], 8)]):
            point = scale * rng.standard_normal(self.size)
            if math.isfinite(self._value(point)):
                return point
        z, x, value = self.rows
        factor = self.factor_at(np.zeros(self.size))
        density = factor.given(z, x).log_prob(value)
        if np.isfinite(density).all():
            raise ModelError(
                f"{self.program.subject} has a prior whose log density is not finite at any value "
                f"tried. Check the arguments of {self.program.behaviour.prior_sites}."
            )
        raise InputError(
            f"The model of {self.title} cannot be fitted: it rules out row {density.argmin()} "
            f"(value {value[density.argmin()]}) at every parameter value tried. Check its support."
            f"{factor.rounding_note}"
        )


def _n_coordinates(program: Program) -> int:
    for name, parameter in program.layout.parameters.items():
        if parameter.free_shape is None:
            raise ModelError(
                f"Parameter {name!r} is discrete, which `fit` cannot estimate. Put it in the row "
                "plate if it varies by row, or supply its draws with `with_posterior`."
            )
    limits.check_limit(
        "The number of parameters",
        program.layout.n_coordinates,
        limits.MAX_PARAMETERS,
        "Fit the model yourself and pass the draws to `with_posterior`.",
    )
    return program.layout.n_coordinates

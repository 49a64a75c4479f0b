"""Fit a function's parameters by Laplace, NUTS or SVI."""

from dataclasses import replace

import numpy as np

from cspcr_ppl.models import samplers
from cspcr_ppl.models.guards import float32_note, renumbered
from cspcr_ppl.models.posterior import FitOptions, FitReport, Parameters, Posterior, stack_draws
from cspcr_ppl.models.programs.arguments import Table
from cspcr_ppl.models.programs.factor import FitRecord, law_of
from cspcr_ppl.models.programs.faults import naming_faults
from cspcr_ppl.models.programs.problem import MOST_ROWS, Part, Problem
from cspcr_ppl.models.programs.program import Program
from cspcr_ppl.runtime.arrays import spread_rows
from cspcr_ppl.runtime.errors import ModelError
from cspcr_ppl.stats.newton import Approximation, curvature_ratio, laplace

_MIXTURE_STARTS = 6


def fit_programs(
    programs: list[Program], tables: list[Table], options: FitOptions, rng: np.random.Generator
) -> Posterior:
    """One posterior from `programs`, which are the factors of one function, in their order.

    `tables` has the rows as each of them sees them.
    """
    with renumbered():
        parts = []
        for program, table in zip(programs, tables, strict=True):
            z, x, value = program.function.signature.rows(table)
            with naming_faults(program, z, x[None]):
                parts.append(Part(program, (z, x, value), counts_prior=program is programs[-1]))
        with naming_faults(programs[-1], z, x[None]):
            problem = Problem(parts)
            options.check_size(problem.size)
            problem.check_indices()
            posterior = _fit(problem, options, rng)
    params = _some_point(posterior)
    records = {f"fit of {part.program.role}": _record(part, params) for part in parts}
    return replace(posterior, notes=records)


def _some_point(posterior: Posterior) -> Parameters:
    """The mean of draws need not be a point that the model allows."""
    return posterior.point if posterior.draws is None else posterior.thinned(2)[-1]


def _record(part: Part, params: Parameters) -> FitRecord:
    kept = np.arange(part.n)[spread_rows(part.n, MOST_ROWS)]
    z, x, value = (values[kept] for values in part.rows)
    with renumbered(kept):
        densities = law_of(part.program, params, z, x).log_prob(value)
    return FitRecord(
        prior_rows=part.prior_rows,
        trial=part.program.function.trial,
        rows=(z, x, value),
        params=params,
        densities=densities,
        digests={part.program.behaviour.digest},
    )


def _fit(problem: Problem, options: FitOptions, rng: np.random.Generator) -> Posterior:
    """Fit again with finer quadrature until it is fine enough at the fit."""
    if options.method == "nuts":
        starts = np.array([problem.start(rng, 1.0) for _ in range(options.chains)])
    else:
        spreads = [0.1] + [1.0] * (_MIXTURE_STARTS - 1) * problem.has_classes
        starts = np.array([problem.start(rng, spread) for spread in spreads])
    problem.audit(starts[0])
    while True:
        fit = _fit_draws if options.method == "nuts" else _fit_gaussian
        posterior = fit(problem, starts, options, rng)
        if not problem.refine_for(_some_point(posterior)):
            return posterior
        if posterior.gaussian is not None:
            starts = posterior.gaussian.mean[None]


def _fit_draws(
    problem: Problem, starts: np.ndarray, options: FitOptions, rng: np.random.Generator
) -> Posterior:
    frame = Approximation(np.zeros(problem.size), np.eye(problem.size))
    draws, divergences = samplers.nuts(*problem.whole(), frame, starts, options, rng)
    params = problem.constrained(draws.reshape(-1, problem.size))
    report = FitReport("nuts", problem.n, divergences=divergences)
    return Posterior.from_draws(stack_draws(params, options.chains), report)


def _fit_gaussian(
    problem: Problem, starts: np.ndarray, options: FitOptions, rng: np.random.Generator
) -> Posterior:
    try:
        gaussian = laplace(problem.objective, starts, problem.title)
    except ModelError as error:
        if error.__cause__ is not None:  # The model itself failed, not the search.
            raise
        if problem.widen():  # Rough quadrature can stall the search.
            return _fit_gaussian(problem, starts, options, rng)
        if options.method == "laplace":
            raise ModelError(f"{error}{float32_note()}") from None
        gaussian = Approximation(starts[0], np.eye(problem.size))
    converged = True
    if options.method == "svi":
        gaussian, converged = samplers.svi(*problem.whole(), gaussian, rng)
    curvature = curvature_ratio(problem.objective, gaussian)
    report = FitReport(options.method, problem.n, converged, curvature=curvature)
    return Posterior(problem.constrained(gaussian.mean[None])[0], report, gaussian)

"""Fit ready-made regressions, or attach supplied parameters to them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from cspcr_ppl.data.data import Data
from cspcr_ppl.data.schema import Schema
from cspcr_ppl.learners.terms import from_table
from cspcr_ppl.models.posterior import FitOptions, FitReport, Posterior, stack_draws
from cspcr_ppl.models.regression.automatic import confounding_terms
from cspcr_ppl.models.regression.factor import (
    RegressionFactor,
    column_prefix,
    fixed_names,
    lay_out,
    name_all,
)
from cspcr_ppl.models.regression.families import ElasticNet, Family
from cspcr_ppl.models.supplied import Supplied
from cspcr_ppl.runtime.errors import ModelError
from cspcr_ppl.stats.newton import Approximation, curvature_ratio
from cspcr_ppl.stats.regression import Problem


def fit_regressions(
    role: str, families: Sequence[Family], data: Data, options: FitOptions, rng: np.random.Generator
) -> Posterior:
    searching = role == "v" and any(family.terms == "auto" for family in families)
    confounding = options.confounding if searching else []
    if confounding is None:
        confounding = confounding_terms(data)
    prepared = (family.prepare(role, data, k, confounding) for k, family in enumerate(families))
    regressions, problems, levels = zip(*prepared, strict=True)

    def named(thetas: Sequence[np.ndarray]) -> Any:
        flat = np.concatenate([p.raw(theta) for p, theta in zip(problems, thetas, strict=True)])
        return name_all(list(regressions), flat, list(levels))

    report, fixed = FitReport(options.method, len(data)), fixed_names(regressions)
    if any(isinstance(family, ElasticNet) for family in families):
        thetas = [f.point_estimate(p) for f, p in zip(families, problems, strict=True)]
        return Posterior(named(thetas), replace(report, method="elastic net"), fixed=fixed)
    options.check_size(sum(part.size for part in regressions))
    frames = [problem.laplace() for problem in problems]
    if options.method == "nuts":
        runs = [_nuts(p, frame, options, rng) for p, frame in zip(problems, frames, strict=True)]
        draws = [named(thetas) for thetas in zip(*(run[0] for run in runs), strict=True)]
        report = replace(report, divergences=sum(run[1] for run in runs))
        return replace(
            Posterior.from_draws(stack_draws(draws, options.chains), report), fixed=fixed
        )
    if options.method == "svi":
        from cspcr_ppl.models import samplers

        fits = [samplers.svi(*_potential(p), f, rng) for p, f in zip(problems, frames, strict=True)]
        frames, report = (
            [fit[0] for fit in fits],
            replace(report, converged=all(f[1] for f in fits)),
        )
    pairs = list(zip(problems, frames, strict=True))
    roots = [problem.to_raw @ frame.root for problem, frame in pairs]
    gaussian = Approximation(
        np.concatenate([problem.raw(frame.mean) for problem, frame in pairs]),
        block_diag(*roots) if roots[1:] else roots[0],
    )
    curvature = min(curvature_ratio(problem.objective, frame) for problem, frame in pairs)
    point = named([frame.mean for frame in frames])
    return Posterior(point, replace(report, curvature=curvature), gaussian, fixed=fixed)


def _potential(problem: Problem) -> tuple[Any, Any]:
    from cspcr_ppl.models.regression.program import RegressionProgram

    program = RegressionProgram(problem.likelihood, problem.n_levels)
    return program, (problem.design, problem.y, problem.scales)


def _nuts(
    problem: Problem, frame: Approximation, options: FitOptions, rng: np.random.Generator
) -> tuple[np.ndarray, int]:
    from cspcr_ppl.models import samplers

    starts = 2 * rng.standard_normal((options.chains, len(frame.mean)))
    draws, divergences = samplers.nuts(*_potential(problem), frame, starts, options, rng)
    return draws.reshape(-1, len(frame.mean)), divergences


def bind_regressions(
    role: str, families: Sequence[Family], schema: Schema, known: Posterior | Supplied
) -> RegressionFactor:
    values = known.point if isinstance(known, Posterior) else known.values
    regressions = []
    for index, family in enumerate(families):
        prefix = column_prefix(schema[role], index)
        levels = values.get(prefix + "levels", np.zeros(2))
        regression = lay_out(role, schema, index, family.likelihood, np.shape(levels)[-1])
        if prefix + "terms" in values:
            table = values[prefix + "terms"]  # every draw holds the same table
            regression = replace(regression, terms=from_table(table[(0,) * (table.ndim - 2)]))
        regressions.append(regression)
    if isinstance(known, Supplied):
        flat = np.zeros(sum(part.size for part in regressions))
        blank = name_all(regressions, flat, [np.zeros(part.n_levels) for part in regressions])
        shapes = {name: np.shape(value) for name, value in blank.items()}
        known = known.posterior(shapes, role, fixed_names(regressions))
        for part in regressions:
            positive = f"{part.prefix}{part.likelihood.extra_name}"
            if np.any(values.get(positive, 1) <= 0):
                raise ModelError(f"Parameter {positive!r} of {role!r} must be positive.")
            if np.any(np.diff(known.point.get(part.prefix + "levels", [])) <= 0):
                raise ModelError(f"Parameter '{part.prefix}levels' of {role!r} must increase.")
    return RegressionFactor(role, regressions, known)

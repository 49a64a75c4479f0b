"""A function's log posterior: its prior, and the likelihood of each factor that it draws."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cspcr_ppl.models import samplers
from cspcr_ppl.models.factor import TITLES
from cspcr_ppl.models.guards import renumbered
from cspcr_ppl.models.posterior import Parameters
from cspcr_ppl.models.programs import indices
from cspcr_ppl.models.programs.arguments import Rows
from cspcr_ppl.models.programs.audit import audit
from cspcr_ppl.models.programs.computations import MOST_NUMBERS
from cspcr_ppl.models.programs.factor import constrained, law_of, rounding_note
from cspcr_ppl.models.programs.integrated_law import IntegratedLaw
from cspcr_ppl.models.programs.integration import Rule
from cspcr_ppl.models.programs.law import ProgramLaw, chunk_size, padded_chunks
from cspcr_ppl.models.programs.program import FEWEST_ROWS, FitKernels, Program
from cspcr_ppl.models.programs.sites import IMPOSSIBLE
from cspcr_ppl.models.programs.tracing import Trace, blank
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.arrays import aligned_copy, spread_rows
from cspcr_ppl.runtime.errors import InputError, ModelError
from cspcr_ppl.stats.newton import Objective

MOST_ROWS = 4096  # in a chunk, and in the record of a fit
# A mean error e in n log densities moves the estimates by about e √n of their sd.
_QUADRATURE_BIAS = 0.05


class Part:
    """One factor's terms, summed over padded chunks of rows unless the priors read the rows."""

    def __init__(self, program: Program, rows: Rows, counts_prior: bool) -> None:
        self.program, self.rows, self.n = program, rows, len(rows[0])
        self.counts_prior, self.size = counts_prior, _n_coordinates(program)
        self.prior_digest = program.prior_digest(rows)
        # With one latent variable, twice the nodes cost less than a second fit would.
        self.use(program.rules[program.layout.n_integrated == 1] if program.rules else None)

    def use(self, rule: Rule | None) -> None:
        cost = min(self.size, 256) * self.program.computations.cost(rule)
        self.rule, self.prior_rows = rule, self._first(FEWEST_ROWS)
        self.chunk_rows = chunk_size(self.n, min(MOST_ROWS, MOST_NUMBERS // cost))
        self.whole_rows = self.n if rule else chunk_size(self.n, 2 * self.n)
        if self._reads_rows():
            self.chunk_rows = self.whole_rows = self.n
            self.prior_rows = self.rows
        self.chunks = self._chunks(self.chunk_rows)

    def _first(self, size: int) -> Rows:
        z, x, value = (part[np.minimum(np.arange(size), self.n - 1)] for part in self.rows)
        return z, x, value

    def _reads_rows(self) -> bool:
        """Whether the priors, or the number of groups, would differ in a padded chunk."""
        if self.program.function.anchors is not None:
            return True
        sizes = {FEWEST_ROWS, self.chunk_rows, self.whole_rows} - {self.n}
        try:
            with np.errstate(all="ignore"):
                digests = (self.program.prior_digest(self._first(k)) for k in sizes)
                return any(digest != self.prior_digest for digest in digests)
        except ModelError:  # The real rows did not fail.
            return True

    def _chunks(self, size: int) -> list[FitKernels]:
        chunks: list[FitKernels] = []
        for picked, real in padded_chunks(self.n, size):
            z, x, value = (aligned_copy(part[picked]) for part in self.rows)
            count_prior = float(self.counts_prior and not chunks)
            chunk = z, x, value, np.arange(size) < real, count_prior
            chunks.append(self.program.fit_kernels(chunk, self.rule))
        return chunks

    def whole(self) -> tuple[Trace, Any]:
        """The potential over all rows at once, and its arguments."""
        (chunk,) = self._chunks(self.whole_rows)
        traced = chunk.potential.traced(blank(self.size), chunk.argument, variant=self.prior_digest)
        return traced, chunk.argument

    def value(self, flat: np.ndarray) -> float:
        variant = self.prior_digest
        return sum(float(c.potential(flat, c.argument, variant=variant)) for c in self.chunks)

    def derivatives(self, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gradient, hessian = np.zeros(self.size), np.zeros((self.size, self.size))
        for chunk in self.chunks:
            first, second = chunk.derivatives(flat, chunk.argument, variant=self.prior_digest)
            gradient += np.asarray(first)
            hessian += np.asarray(second)
        return gradient, (hessian + hessian.T) / 2

    def law(self, params: Parameters, rows: Any = slice(None)) -> ProgramLaw:
        return law_of(self.program, params, self.rows[0][rows], self.rows[1][rows], self.rule)

    def refine_for(self, params: Parameters) -> bool:
        """Take a finer rule if these parameters need one."""
        some = np.arange(self.n)[spread_rows(self.n, MOST_ROWS)]
        law, rules = self.law(params, some), self.program.rules
        if self.rule is None or not isinstance(law, IntegratedLaw):
            return False
        with renumbered(some):
            needed = law.cheapest_rule(self.rows[2][some], _QUADRATURE_BIAS / math.sqrt(self.n))
        if rules.index(needed) <= rules.index(self.rule):
            return False
        self.use(needed)
        return True

    def widen(self) -> bool:
        """Take the first wide rule, if there is one that has not been tried."""
        wide = [rule for rule in self.program.rules if rule.wide]
        if not wide or self.rule in wide:
            return False
        self.use(wide[0])
        return True


@dataclass(frozen=True)
class _Sum:
    """Hashable, so that samplers compile once for the same traces."""

    traces: tuple[Trace, ...]

    def __call__(self, flat: Any, arguments: Any) -> Any:
        return sum(traced(flat, own) for traced, own in zip(self.traces, arguments, strict=True))


class Problem:
    """The parts have the same parameters. The last one sees all the data, and counts the prior."""

    def __init__(self, parts: list[Part]) -> None:
        self.parts, self.last = parts, parts[-1]
        self.n, self.size = self.last.n, self.last.size
        self.title = " and ".join(TITLES[part.program.role] for part in parts)
        latents = [site for part in parts for site in part.program.layout.latent]
        self.has_classes = any(site.discrete for site in latents)
        exact = not any(part.rule for part in parts)
        self.objective = Objective(self._value, self._derivatives, exact)
        for part in parts:
            if part.program.layout.parameters != self.last.program.layout.parameters:
                raise ModelError(
                    f"{part.program.subject} has other parameters than the same function has for "
                    f"{self.last.program.role!r}. Give each parameter a fixed shape."
                )

    def whole(self) -> tuple[samplers.Potential, Any]:
        traces, arguments = zip(*(part.whole() for part in self.parts), strict=True)
        return _Sum(traces), arguments

    def _value(self, flat: np.ndarray) -> float:
        total = sum(part.value(flat) for part in self.parts)
        return total if total < -IMPOSSIBLE / 2 else math.inf

    def _derivatives(self, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gradients, hessians = zip(*(part.derivatives(flat) for part in self.parts), strict=True)
        return np.sum(gradients, axis=0), np.sum(hessians, axis=0)

    def constrained(self, coordinates: np.ndarray) -> list[Parameters]:
        return constrained(self.last.program, coordinates, self.last.prior_rows)

    def refine_for(self, params: Parameters) -> bool:
        return sum(part.refine_for(params) for part in self.parts) > 0

    def widen(self) -> bool:
        return sum(part.widen() for part in self.parts) > 0

    def audit(self, flat: np.ndarray) -> None:
        """A fault in the model makes a better message than a fit that fails because of it."""
        (point,) = self.constrained(flat[None])
        for part in self.parts:
            # One start serves for all, since each fit is audited again before it is used.
            audit(part.law(point), part.rows[2], "a fit's start")

    def check_indices(self) -> None:
        program, prior_rows = self.last.program, self.last.prior_rows
        if not program.has_indexing:
            return
        # No coordinate is zero, since a zero coefficient would hide what it multiplies.
        flat = 0.1 + 0.05 * np.cos(np.arange(self.size))
        (point,) = self.constrained(flat[None])
        for part in self.parts:
            part.law(point).check_indices(part.rows[1][None], part.rows[2][None])
        if program.prior_misread(flat, prior_rows):
            problem = indices.describe_bad_index(*program.traced_prior(flat, prior_rows))
            raise ModelError(f"{program.subject} fails in a prior: {problem}. {indices.ADVICE}")

    def start(self, rng: np.random.Generator, spread: float) -> np.ndarray:
        """A point of finite density: near zero if there is one, else further out or closer in."""
        for scale in spread * np.array([1, 1, 1e-2, 1e-4, *np.repeat([3, 10, 30, 100], 8)]):
            point = scale * rng.standard_normal(self.size)
            if math.isfinite(self._value(point)):
                return point
        (params,) = self.constrained(np.zeros((1, self.size)))
        for part in self.parts:
            value = part.rows[2]
            density = part.law(params).log_prob(value)
            if not np.isfinite(density).all():
                raise InputError(
                    f"The model of {TITLES[part.program.role]} cannot be fitted: it rules out row "
                    f"{density.argmin()} (value {value[density.argmin()]}) at every parameter "
                    f"value tried. Check its support.{rounding_note(part.program)}"
                )
        raise ModelError(
            f"{self.last.program.subject} has a prior whose log density is not finite at any value "
            f"tried. Check the arguments of {self.last.program.behaviour.prior_sites}."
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

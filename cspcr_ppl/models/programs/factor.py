"""A program at given parameters, as a factor."""

import operator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cspcr_ppl.models.factor import Factor
from cspcr_ppl.models.guards import as_model_error, float32_note, renumbered
from cspcr_ppl.models.posterior import Parameters, Posterior
from cspcr_ppl.models.programs.audit import AUDIT_ROWS, audit_cdf, audit_rows
from cspcr_ppl.models.programs.computations import MOST_NUMBERS, Rows
from cspcr_ppl.models.programs.function import Parents
from cspcr_ppl.models.programs.law import ProgramLaw, padded_chunks
from cspcr_ppl.models.programs.program import Program
from cspcr_ppl.runtime.errors import InputError, ModelError
from cspcr_ppl.stats.laws import FiniteLaw, Law, NormalLaw, Pending

_MOST_AUDITS = 256  # that a program remembers
_SAME = 1e-3  # the largest change in a log density that a change of precision may explain
_SATURATING = {"logistic", "exp", "expm1", "erf", "erfc", "tanh"}


@dataclass(frozen=True)
class FitRecord:
    """What a posterior keeps of the function and the rows that it was fitted with."""

    prior_rows: Rows  # all the rows if a prior reads them, and otherwise a few
    trial: Parents | None  # the rows at which an uncompiled function was traced
    rows: Rows  # a sample of the rows
    densities: np.ndarray  # of that sample, at the point estimate
    digests: set[str]  # of the functions that are known to give those densities


def fit_record(known: object) -> FitRecord | None:
    return known.notes.get("fit") if isinstance(known, Posterior) else None


class ProgramFactor(Factor):
    """A plain normal column, or one with few values, leaves JAX as a closed-form law."""

    def __init__(self, program: Program, posterior: Posterior | None) -> None:
        self.program, self.posterior, layout = program, posterior, program.layout
        self.role, self.support = program.role, layout.support
        self.params = posterior.point if posterior else {}
        self.key = program, posterior and posterior.identity
        self._normal, self._states = layout.is_normal, layout.tabulated_states
        self._last: tuple[tuple[Any, ...], Law] | None = None

    @property
    def rounding_note(self) -> str:
        behaviour = self.program.behaviour
        return float32_note() if self.program.eager or behaviour.operations & _SATURATING else ""

    def general_law(self, z: np.ndarray, x: np.ndarray | None) -> ProgramLaw:
        return ProgramLaw(self.program, self.params, z, np.zeros(len(z)) if x is None else x)

    def given(
        self, z: np.ndarray, x: np.ndarray | None = None, started: Pending | None = None
    ) -> Law:
        """Weights, labels and diagnostics all ask about the same rows, so the answer is kept."""
        question, last = (z, x, self.params), self._last
        if last is not None and all(map(operator.is_, question, last[0])):
            return last[1]
        general = self.general_law(z, x)
        law: Law = general
        if self._normal:
            moments = (started or general.start_moments())()
            # The copies are contiguous, which makes drawing faster.
            law = NormalLaw(moments[..., 0].copy(), moments[..., 1].copy())
        elif self._states is not None:
            table = general.log_prob(self._states.reshape(-1, *(1,) * (general.x.ndim + 1)))
            law = FiniteLaw(self._states, np.moveaxis(table, 0, -1))
        self._last = question, law
        return law

    def start_log_prob(self, value: np.ndarray, z: np.ndarray, x: np.ndarray | None) -> Pending:
        if self.program.eager or self._states is not None:
            return super().start_log_prob(value, z, x)
        if not self._normal:
            return self.general_law(z, x).start_log_prob(value)
        started = self.general_law(z, x).start_moments()
        return lambda: self.given(z, x, started).log_prob(value)

    def _prior_rows(self) -> Rows:
        record = fit_record(self.posterior)
        assert record is not None
        return record.prior_rows

    def gradient(
        self, value: np.ndarray, z: np.ndarray, x: np.ndarray | None, cotangent: np.ndarray
    ) -> np.ndarray:
        assert self.posterior is not None and self.posterior.gaussian is not None
        if self.program.eager:
            self.program.check_unchanged()
        law, mean = self.general_law(z, x), self.posterior.gaussian.mean
        _, xs, values = law.batches(value)
        cotangent = cotangent.reshape(len(cotangent), *xs.shape)
        total = np.zeros((len(cotangent), len(mean)))
        for rows, real in padded_chunks(len(z), law.chunk_size(len(xs) * len(cotangent))):
            part = cotangent[..., rows].copy()
            part[..., real:] = 0
            inputs = z[rows], xs[:, rows], values[:, rows], part
            with as_model_error(self.program.subject):
                total += np.asarray(self.program.gradient(mean, self._prior_rows(), *inputs))
        return total

    def constrain(self, coordinates: np.ndarray) -> list[Parameters]:
        return constrained(self.program, coordinates, self._prior_rows())

    def audit(self, value: np.ndarray, z: np.ndarray, x: np.ndarray | None) -> None:
        identity, audited = self.posterior.identity if self.posterior else "", self.program.audited
        if identity in audited or len(z) < 2:
            return
        rows = np.linspace(0, len(z) - 1, AUDIT_ROWS).round().astype(int)
        law = self.general_law(z[rows], None if x is None else x[rows])
        closed_form = self._normal or self._states is not None
        with renumbered(rows), as_model_error(self.program.subject):
            audit_rows(law, value[rows])
            if self.role == "x" and not closed_form and self.program.has_cdf:
                audit_cdf(law)
        if len(audited) > _MOST_AUDITS:
            audited.clear()
        # A handful of rows may be too alike to show a fault, so they certify nothing.
        if len(z) >= AUDIT_ROWS // 2:
            audited.add(identity)

    def check_fit_is_current(self) -> None:
        """Refuse a posterior that the function's parameters have lost their meaning for."""
        record, digest = fit_record(self.posterior), self.program.behaviour.digest
        if record is None or digest in record.digests:
            return
        if not self._reproduces(record):
            raise ModelError(
                f"{self.program.subject} has changed since it was fitted: its rows have other "
                "densities now, or its parameters other shapes or supports. Fit it again. To keep "
                "several variants, fix their settings with `functools.partial`."
            )
        record.digests.add(digest)

    def _reproduces(self, record: FitRecord) -> bool:
        assert self.posterior is not None
        shapes = {name: np.shape(value) for name, value in self.params.items()}
        layout, gaussian = self.program.layout, self.posterior.gaussian
        if shapes != layout.parameter_shapes:
            return False
        if gaussian is not None and layout.n_coordinates != len(gaussian.mean):
            return False
        z, x, value = record.rows
        try:
            pairs = [(self.given(z, x).log_prob(value), record.densities, _SAME)]
            if gaussian is not None:
                (point,) = self.constrain(gaussian.mean[None])
                pairs += [(point[name], self.params[name], 0.0) for name in point]
        except InputError:
            return False
        return all(np.allclose(now, then, _SAME / 10, atol) for now, then, atol in pairs)


def constrained(program: Program, coordinates: np.ndarray, prior_rows: Rows) -> list[Parameters]:
    """Rows of unconstrained coordinates as parameters."""
    # An uncompiled model evaluates all the prior's rows for each draw, so it takes few at a time.
    step = max(1, MOST_NUMBERS // len(prior_rows[0])) if program.eager else len(coordinates)
    draws: list[Parameters] = []
    for block in np.split(coordinates, range(step, len(coordinates), step)):
        with as_model_error(program.subject):
            params = program.constrain(block, prior_rows)
        stacked = {
            name: np.asarray(params[name], dtype=float) for name in program.layout.parameters
        }
        draws += [{name: values[k] for name, values in stacked.items()} for k in range(len(block))]
    return draws

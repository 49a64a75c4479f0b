"""A program at given parameters, as a factor."""

import copy
import math
import operator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cspcr_ppl.data.data import Data
from cspcr_ppl.models.centre import central_point, predictions
from cspcr_ppl.models.declared import arguments
from cspcr_ppl.models.factor import Factor
from cspcr_ppl.models.guards import as_model_error, float32_note, renumbered
from cspcr_ppl.models.posterior import Parameters, Posterior, pooled
from cspcr_ppl.models.programs.arguments import Rows, Table
from cspcr_ppl.models.programs.audit import audit
from cspcr_ppl.models.programs.computations import MOST_NUMBERS
from cspcr_ppl.models.programs.function import TRIAL_ROWS
from cspcr_ppl.models.programs.integrated_law import IntegratedLaw
from cspcr_ppl.models.programs.integration import Rule
from cspcr_ppl.models.programs.law import ProgramLaw, padded_chunks
from cspcr_ppl.models.programs.program import Program
from cspcr_ppl.runtime.arrays import aligned_empty, spread_rows, take_rows
from cspcr_ppl.runtime.digest import digest
from cspcr_ppl.runtime.errors import InputError, ModelError
from cspcr_ppl.stats.laws import FiniteLaw, Law, NormalLaw, Pending

_SAME = 1e-3  # the largest change in a log density that a change of precision may explain
_ROUGH = 1e-3  # the mean error of a log density that serves only for a variance
_PROBES = 256  # rows at which rules and parameters are compared
_SATURATING = {"logistic", "exp", "expm1", "erf", "erfc", "tanh"}


@dataclass(frozen=True)
class FitRecord:
    """What a posterior keeps of the function and the rows that it was fitted with."""

    prior_rows: Rows  # all the rows if a prior reads them, and otherwise a few
    trial: Table | None  # the rows at which an uncompiled function was traced
    rows: Rows  # a sample of the rows
    params: Parameters
    densities: np.ndarray  # of that sample, at those parameters
    digests: set[str]  # of the functions that are known to give those densities


def fit_record(known: object, role: str) -> FitRecord | None:
    return known.notes.get(f"fit of {role}") if isinstance(known, Posterior) else None


def rounding_note(program: Program) -> str:
    saturates = program.behaviour.formulas.operations & _SATURATING
    return float32_note() if program.eager or saturates else ""


def law_of(
    program: Program, params: Parameters, z: np.ndarray, x: np.ndarray, rule: Rule | None = None
) -> ProgramLaw:
    """At z and x as kernels take them."""
    if program.stages:
        return IntegratedLaw(program, params, z, x, rule)
    return ProgramLaw(program, params, z, x)


class ProgramFactor(Factor):
    """A plain normal column, or one with few values, leaves JAX as a closed-form law.

    A function that takes the `population` is given this one for every row.
    """

    def __init__(
        self, program: Program, posterior: Posterior | None, population: int | None = None
    ) -> None:
        self.program, self.posterior, layout = program, posterior, program.layout
        self.role, self.support = program.role, layout.support
        self.population = population if program.function.signature.by_population else None
        self.params = posterior.point if posterior else {}
        self.key = program, posterior and posterior.identity, self.population
        self.centred = layout.centred
        self.rule: Rule | None = None
        self._normal, self._states = layout.is_normal, layout.tabulated_states
        self._last: tuple[tuple[Any, ...], Law] | None = None
        self._probes: tuple[np.ndarray, np.ndarray | None] | None = None

    def centre(self, z: np.ndarray, x: np.ndarray | None) -> None:
        """Take the point that predicts at these rows what the posterior's draws do."""
        assert self.posterior is not None
        some = np.resize(np.arange(len(z))[spread_rows(len(z), _PROBES)], _PROBES)
        self._probes = z[some], None if x is None else x[some]
        notes, place = self.posterior.notes, f"centre of {self.role} in {self.population}"
        question = digest((self.program.behaviour.digest, self._probes))
        known = notes.get(place)
        if known is None or known[0] != question:
            known = notes[place] = question, central_point(self, *self._probes)
        self.params = known[1]
        self.key = self.key, digest(self.params)

    def predicted_draws(self) -> np.ndarray | None:
        return self._probes and predictions(self, *self._probes)

    def derived(self, draws: Parameters, rows: Data | None) -> Parameters:
        program, signature = self.program, self.program.function.signature
        if not program.layout.derived:
            return {}
        record = fit_record(self.posterior, self.role)
        stand_ins = program.function.trial or signature.stand_ins(TRIAL_ROWS)
        given = record.prior_rows if record else signature.rows(stand_ins)
        if rows is not None:
            value, z, x = arguments(rows, self.role)
            law = self.general_law(z, x)
            given = law.z, law.x, value
        lead, flat = next(iter(draws.values())).shape[:2], pooled(draws)
        step = max(1, min(MOST_NUMBERS // len(given[0]), 500))
        # Without the rows, or with too many, only what the parameters alone give is kept.
        lacks_rows = rows is None or math.prod(lead) * len(rows) > MOST_NUMBERS
        names = [
            k for k, reads_rows in program.layout.derived.items() if not (lacks_rows and reads_rows)
        ]
        pieces = []
        with as_model_error(program.subject):
            for start in range(0, math.prod(lead), step):
                found = program.derived(
                    {k: v[start : start + step] for k, v in flat.items()}, given
                )
                pieces.append({name: np.asarray(found[name]) for name in names})
        joined = {name: np.concatenate([piece[name] for piece in pieces]) for name in names}
        return {name: values.reshape(*lead, *values.shape[1:]) for name, values in joined.items()}

    @property
    def rounding_note(self) -> str:
        return rounding_note(self.program)

    def general_law(self, z: np.ndarray, x: np.ndarray | None) -> ProgramLaw:
        if self.population is not None:
            z = np.c_[z, np.full(len(z), float(self.population))]
        x = np.empty((len(z), 0)) if x is None else x
        return law_of(self.program, self.params, z, x, self.rule)

    def limits(self, z: np.ndarray, x: np.ndarray | None) -> np.ndarray | None:
        return self.general_law(z, x).limits() if self.program.layout.limited else None

    def given(
        self, z: np.ndarray, x: np.ndarray | None = None, started: Pending | None = None
    ) -> Law:
        """Weights, labels and diagnostics all ask about the same rows, so the answer is kept."""
        if (last := self._last_law(z, x)) is not None:
            return last
        general = self.general_law(z, x)
        law: Law = general
        if self._normal:
            moments = (started or general.start_moments())()
            # The copies are contiguous, which makes drawing faster.
            law = NormalLaw(moments[..., 0].copy(), moments[..., 1].copy())
        elif self._states is not None:
            table = general.log_prob(self._states.reshape(-1, *(1,) * (general.x.ndim)))
            law = FiniteLaw(self._states, np.moveaxis(table, 0, -1))
        self._last = (z, x, self.params, self.rule), law
        return law

    def _last_law(self, z: np.ndarray, x: np.ndarray | None) -> Law | None:
        question, last = (z, x, self.params, self.rule), self._last
        return last[1] if last and all(map(operator.is_, question, last[0])) else None

    def start_log_prob(self, value: np.ndarray, z: np.ndarray, x: np.ndarray | None) -> Pending:
        if self.program.eager or self._states is not None:
            return super().start_log_prob(value, z, x)
        if not self._normal:
            return self.general_law(z, x).start_log_prob(value)
        started = None if self._last_law(z, x) else self.general_law(z, x).start_moments()
        return lambda: self.given(z, x, started).log_prob(value)

    def _prior_rows(self) -> Rows:
        record = fit_record(self.posterior, self.role)
        assert record is not None
        return record.prior_rows

    def _with_one_rule(
        self, value: np.ndarray, z: np.ndarray, x: np.ndarray | None
    ) -> "ProgramFactor":
        """This factor with the cheapest quadrature that suits these points on the whole."""
        law = self.general_law(z, x)
        if self.rule or not isinstance(law, IntegratedLaw):
            return self
        _, xs, values = law.batches(value)
        rows = np.linspace(0, len(z) - 1, _PROBES).astype(int)
        items = np.arange(_PROBES) % len(xs)
        rough, law = copy.copy(self), replace(law, z=law.z[rows], x=xs[items, rows])
        with renumbered(rows):
            rough.rule = law.cheapest_rule(values[items, rows], _ROUGH)
        return rough

    def effects(
        self, value: np.ndarray, z: np.ndarray, x: np.ndarray | None, cotangent: np.ndarray
    ) -> np.ndarray:
        return Factor.effects(self._with_one_rule(value, z, x), value, z, x, cotangent)

    def gradient(
        self, value: np.ndarray, z: np.ndarray, x: np.ndarray | None, cotangent: np.ndarray
    ) -> np.ndarray:
        assert self.posterior is not None and self.posterior.gaussian is not None
        if self.program.eager:
            self.program.check_unchanged()
        law, mean = self.general_law(z, x), self.posterior.gaussian.mean
        rule = self._with_one_rule(value, z, x).rule
        _, xs, values = law.batches(value)
        cotangent = cotangent.reshape(len(cotangent), *xs.shape[:2])
        total = np.zeros((len(cotangent), len(mean)))
        size = law.chunk_size(len(xs) * len(cotangent), rule)
        for k, (rows, real) in enumerate(padded_chunks(len(z), size)):
            part = aligned_empty((*cotangent.shape[:2], size))
            part[..., :real], part[..., real:] = cotangent[..., k * size :][..., :real], 0
            inputs = take_rows(law.z, rows), xs[:, rows], values[:, rows], part
            with as_model_error(self.program.subject):
                total += np.asarray(self.program.gradient[rule](mean, self._prior_rows(), *inputs))
        return total

    def constrain(self, coordinates: np.ndarray) -> list[Parameters]:
        return constrained(self.program, coordinates, self._prior_rows())

    def audit(self, value: np.ndarray, z: np.ndarray, x: np.ndarray | None) -> None:
        audit(self.general_law(z, x), value, self.posterior.identity if self.posterior else "")

    def check_fit_is_current(self) -> None:
        """Refuse a posterior that the function's parameters have lost their meaning for."""
        record, digest = fit_record(self.posterior, self.role), self.program.behaviour.digest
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
        signature = self.program.function.signature
        if z.shape[1] != signature.rows(signature.stand_ins(1))[0].shape[1]:
            return False
        try:
            law = law_of(self.program, record.params, z, x)
            pairs = [(law.log_prob(value), record.densities, _SAME)]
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

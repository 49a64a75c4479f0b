"""A program at given parameters, as a factor."""

import operator
from typing import Any

import numpy as np

from cspcr_ppl.models.factor import Factor
from cspcr_ppl.models.posterior import Parameters, Posterior
from cspcr_ppl.models.programs.audit import AUDIT_ROWS, audit_cdf, audit_rows
from cspcr_ppl.models.programs.law import ProgramLaw
from cspcr_ppl.models.programs.program import Program
from cspcr_ppl.stats.laws import FiniteLaw, Law, NormalLaw, Pending

_MOST_TABULATED = 256


class ProgramFactor(Factor):
    """A plain normal column, or one with few values, leaves JAX as a closed-form law."""

    def __init__(self, program: Program, posterior: Posterior | None) -> None:
        self.program, self.posterior, layout = program, posterior, program.layout
        self.role, self.support = program.signature.role, layout.support
        self.params = posterior.point if posterior else {}
        self.key = program, posterior and posterior.identity
        site = layout.only
        self._normal = bool(site and site.normal and not layout.latent and site.scan is None)
        few = site and site.enumerable and len(site.states) <= _MOST_TABULATED
        self._states = site.states if site and few else None
        self._last: tuple[tuple[Any, ...], Law] | None = None

    def _general(self, z: np.ndarray, x: np.ndarray | None) -> ProgramLaw:
        return ProgramLaw(self.program, self.params, z, np.zeros(len(z)) if x is None else x)

    def given(
        self, z: np.ndarray, x: np.ndarray | None = None, started: Pending | None = None
    ) -> Law:
        """Weights, labels and diagnostics all ask about the same rows, so the answer is kept."""
        question = z, x, self.params
        if self._last is not None and all(map(operator.is_, question, self._last[0])):
            return self._last[1]
        general = self._general(z, x)
        law: Law = general
        if self._normal:
            moments = (started or general.start(self.program.normal))()
            law = NormalLaw(moments[..., 0].copy(), moments[..., 1].copy())  # contiguous is faster
        elif self._states is not None:
            table = general.log_prob(self._states.reshape(-1, *(1,) * (general.x.ndim + 1)))
            law = FiniteLaw(self._states, np.moveaxis(table, 0, -1))
        self._last = question, law
        return law

    def start_log_prob(self, value: np.ndarray, z: np.ndarray, x: np.ndarray | None) -> Pending:
        if self.program.eager or self._states is not None:
            return super().start_log_prob(value, z, x)
        if not self._normal:
            return self._general(z, x).start_log_prob(value)
        started = self._general(z, x).start(self.program.normal)
        return lambda: self.given(z, x, started).log_prob(value)

    def gradient(
        self, value: np.ndarray, z: np.ndarray, x: np.ndarray | None, cotangent: np.ndarray
    ) -> np.ndarray:
        assert self.posterior is not None and self.posterior.gaussian is not None
        law = self._general(z, x)
        _, xs, values = law.batches(value)
        cotangent = cotangent.reshape(len(cotangent), *xs.shape)
        total = np.zeros((len(cotangent), len(self.posterior.gaussian.mean)))
        for rows, real in law.chunks(len(xs) * len(cotangent)):
            part = cotangent[..., rows].copy()
            part[..., real:] = 0
            inputs = z[rows], xs[:, rows], values[:, rows], part
            total += np.asarray(self.program.gradient(self.posterior.gaussian.mean, *inputs))
        return total

    def constrain(self, coordinates: np.ndarray) -> list[Parameters]:
        assert self.posterior is not None
        return constrained(self.program, coordinates, self.posterior.notes["rows"])

    def audit(self, value: np.ndarray, z: np.ndarray, x: np.ndarray | None) -> None:
        identity, audited = self.posterior.identity if self.posterior else "", self.program.audited
        if identity in audited or len(z) < 2:
            return
        rows = np.linspace(0, len(z) - 1, AUDIT_ROWS).round().astype(int)
        law = self._general(z[rows], None if x is None else x[rows])
        audit_rows(law, value[rows])
        closed_form = self._normal or self._states is not None
        if self.role == "x" and self.program.layout.has_cdf and not closed_form:
            audit_cdf(law)
        if len(audited) > 256:
            audited.clear()
        # A handful of rows may be too alike to show a fault, so they certify nothing.
        if len(z) >= AUDIT_ROWS // 2:
            audited.add(identity)


def constrained(program: Program, coordinates: np.ndarray, rows: Any) -> list[Parameters]:
    """Unconstrained draws as parameters. Priors may read the data, so it takes some `rows`."""
    found = program.constrain(coordinates, *rows)
    stacked = {name: np.asarray(found[name], dtype=float) for name in program.layout.parameters}
    return [{name: values[k] for name, values in stacked.items()} for k in range(len(coordinates))]

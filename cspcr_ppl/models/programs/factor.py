"""A program at given parameters, evaluated in padded chunks so that few shapes are compiled."""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cspcr_ppl.data.arrays import take_rows
from cspcr_ppl.data.errors import ModelError
from cspcr_ppl.models.factor import Factor
from cspcr_ppl.models.laws import Bounds, FiniteLaw, Law, NormalLaw
from cspcr_ppl.models.posterior import Parameters, Posterior
from cspcr_ppl.models.programs.program import Program
from cspcr_ppl.models.programs.sites import IMPOSSIBLE
from cspcr_ppl.models.samplers import new_keys

_BUDGET = 2**22  # numbers that one kernel call may hold
_MOST_TABULATED = 256
_AUDIT_ROWS = 64


def padded_chunks(n: int, most: int) -> Iterator[tuple[slice | np.ndarray, int]]:
    """Row selections whose lengths are one power of two, and how many of their rows are real."""
    size = max(64, min(1 << (n - 1).bit_length(), 1 << (max(most, 1).bit_length() - 1)))
    for start in range(0, n, size):
        if start + size <= n:
            yield slice(start, start + size), size
        else:
            yield np.minimum(np.arange(start, start + size), n - 1), n - start


def _chunks(
    program: Program, z: np.ndarray, batch: int
) -> Iterator[tuple[slice | np.ndarray, int]]:
    return padded_chunks(len(z), min(16384, _BUDGET // (batch * program.layout.cost + z.shape[1])))


class ProgramFactor(Factor):
    def __init__(self, program: Program, posterior: Posterior | None) -> None:
        self.program, self.posterior = program, posterior
        self.role, self.layout = program.signature.role, program.layout
        self.support = program.layout.support
        self.params = posterior.point if posterior else {}
        self.key = program, posterior and posterior.identity
        self._last: tuple[tuple[Any, ...], Law] | None = None

    def given(self, z: np.ndarray, x: np.ndarray | None = None) -> Law:
        """Weights, labels and diagnostics all ask about the same rows, so the answer is kept."""
        question = z, x, self.params
        if self._last is None or any(map(operator.is_not, question, self._last[0])):
            self._last = question, self._law(z, x)
        return self._last[1]

    def _law(self, z: np.ndarray, x: np.ndarray | None) -> Law:
        law = ProgramLaw(self.program, self.params, z, np.zeros(len(z)) if x is None else x)
        site = self.layout.only
        if site and site.normal and not self.layout.latent and site.scan is None:
            moments = law.evaluate(self.program.normal)
            return NormalLaw(moments[..., 0], moments[..., 1])
        if site and site.enumerable and len(site.states) <= _MOST_TABULATED:
            table = law.log_prob(site.states.reshape(-1, *(1,) * (law.x.ndim + 1)))
            return FiniteLaw(site.states, np.moveaxis(table, 0, -1))
        return law

    def gradient(
        self, value: np.ndarray, z: np.ndarray, x: np.ndarray | None, cotangent: np.ndarray
    ) -> np.ndarray:
        assert self.posterior is not None and self.posterior.gaussian is not None
        _, xs, values = _batches(np.zeros(len(z)) if x is None else x, value)
        cotangent = cotangent.reshape(len(cotangent), *xs.shape)
        total = np.zeros((len(cotangent), len(self.posterior.gaussian.mean)))
        for rows, real in _chunks(self.program, z, len(xs) * len(cotangent)):
            part = cotangent[..., rows].copy()
            part[..., real:] = 0
            inputs = z[rows], xs[:, rows], values[:, rows], part
            total += np.asarray(self.program.gradient(self.posterior.gaussian.mean, *inputs))
        return total

    def constrain(self, coordinates: np.ndarray) -> list[Parameters]:
        assert self.posterior is not None
        return constrained(self.program, coordinates, self.posterior.notes["rows"])

    def audit(self, value: np.ndarray, z: np.ndarray, x: np.ndarray | None) -> None:
        """Refuse a density that is NaN, or in which a row depends on anything but itself."""
        identity = self.posterior.identity if self.posterior else ""
        if identity in self.program.audited or len(z) < 2:
            return
        x = np.zeros(len(z)) if x is None else x
        rows = np.linspace(0, len(z) - 1, _AUDIT_ROWS).round().astype(int)
        # The same rows in other places and in other company.
        moved = (7 * np.arange(_AUDIT_ROWS) + 3) % (_AUDIT_ROWS // 2)

        def terms(picked: np.ndarray, witness: int) -> dict[str, np.ndarray]:
            found = self.program.terms(self.params, z[picked], x[picked], value[picked], witness)
            return {name: np.asarray(found[name]) for name in self.layout.sites if name in found}

        first = terms(rows, 0)
        trials: list[tuple[dict[str, np.ndarray], Any, str]] = [
            (terms(rows[moved], 0), moved, _COUPLED),
            (terms(rows, -1), slice(None), _AFTER_SCAN),
        ]
        for other, order, problem in trials:
            for name, term in first.items():
                tolerance = 1000 * float(np.finfo(term.dtype).eps)
                if not np.allclose(term[order], other[name], tolerance, tolerance, equal_nan=True):
                    raise ModelError(f"Site {name!r} in the model of {self.role!r} {problem}")
        if self.role == "x":
            self._audit_cdf(z[rows])
        if len(self.program.audited) > 256:
            self.program.audited.clear()
        # A handful of rows may be too alike to show a fault, so they certify nothing.
        if len(z) >= _AUDIT_ROWS // 2:
            self.program.audited.add(identity)

    def _audit_cdf(self, z: np.ndarray) -> None:
        """X is ranked through its CDF, so that must describe what its sampler draws."""
        law, rng = self._law(z, None), np.random.default_rng(0)
        if not isinstance(law, ProgramLaw) or not self.layout.has_cdf:
            return
        lo, hi = law.cdf_bounds(law.draw(rng, 64)) or ()
        uniforms = np.sort(lo + (hi - lo) * rng.random(lo.shape), axis=None)
        # By chance, 4,096 uniforms stray this far once in a billion times.
        if np.abs(uniforms - np.linspace(0, 1, len(uniforms))).max() > 0.052:
            raise ModelError(
                f"Site {self.layout.observed[0].name!r} in the model of 'x' draws values that do "
                "not follow its own `cdf`. Correct the distribution, or remove that method."
            )


_COUPLED = (
    "depends on other rows or on a row's position, so rows have no density of their own. "
    "Compute means, scales and lags before you build the Data."
)
_AFTER_SCAN = (
    "reads the latents of a scan after it has ended, so they cannot be summed out. Move the site "
    "into the scan's body."
)


def constrained(program: Program, coordinates: np.ndarray, rows: Any) -> list[Parameters]:
    """Unconstrained draws as parameters. Priors may read the data, so it takes some `rows`."""
    found = program.constrain(coordinates, *rows)
    stacked = {name: np.asarray(found[name], dtype=float) for name in program.layout.parameters}
    return [{name: values[k] for name, values in stacked.items()} for k in range(len(coordinates))]


def _batches(x: np.ndarray, value: np.ndarray) -> tuple[tuple[int, ...], np.ndarray, np.ndarray]:
    """The joint batch shape, x as (B, n) and value as (B, n, columns)."""
    if x.shape == value.shape[:-1] == x.shape[-1:]:
        return (), x[None], value[None]
    shape, width = np.broadcast_shapes(x.shape, value.shape[:-1]), value.shape[-1]
    values = np.broadcast_to(value, (*shape, width)).reshape(-1, shape[-1], width)
    return shape[:-1], np.broadcast_to(x, shape).reshape(-1, shape[-1]), values


@dataclass(frozen=True)
class ProgramLaw(Law):
    program: Program
    params: Parameters
    z: np.ndarray
    x: np.ndarray

    def evaluate(self, kernel: Callable[..., Any], value: np.ndarray | None = None) -> np.ndarray:
        if value is None:
            return self._run(kernel, self.x.shape[:-1], self.x.reshape(-1, len(self.z)), None)
        batch, xs, values = _batches(self.x, value)
        return self._run(
            kernel,
            batch,
            xs,
            lambda rows: values[:, rows] if len(xs) > 1 else take_rows(values[0], rows)[None],
        )

    def _run(
        self,
        kernel: Callable[..., Any],
        batch: tuple[int, ...],
        xs: np.ndarray,
        more: Callable[[Any], np.ndarray] | None,
    ) -> np.ndarray:
        pieces = []
        for rows, real in _chunks(self.program, self.z, len(xs)):
            inputs = [take_rows(self.z, rows), xs[:, rows], *([more(rows)] if more else [])]
            result, checks = kernel(self.params, *inputs)
            raise_on_invalid(checks.failed(), self.program.signature.role)
            pieces.append(np.asarray(result)[:, :real])
        joined = np.concatenate(pieces, axis=1, dtype=float)
        return joined.reshape(*batch, *joined.shape[1:])

    def _checked(self, result: np.ndarray, what: str) -> np.ndarray:
        if not (result < np.inf).all():
            role, names = (
                self.program.signature.role,
                [s.name for s in self.program.layout.observed],
            )
            raise ModelError(
                f"The model of {role!r} gave a NaN or infinite {what} at sites {names}. "
                "Check its arguments, and values on the edge of its support."
            )
        return result

    def log_prob(self, value: np.ndarray) -> np.ndarray:
        density = self._checked(self.evaluate(self.program.density, value), "log density")
        density[density < IMPOSSIBLE / 2] = -np.inf
        return density

    def draw(self, rng: np.random.Generator, size: int, balanced: bool = False) -> np.ndarray:
        shape = np.broadcast_shapes(self.x.shape, (size, len(self.z)))
        xs = np.broadcast_to(self.x, shape).reshape(-1, len(self.z))

        def keys(_: Any) -> np.ndarray:
            return np.tile(new_keys(rng, size), (len(xs) // size, 1))

        return self._checked(self._run(self.program.sample, shape[:-1], xs, keys), "draw")

    def cdf_bounds(self, value: np.ndarray) -> Bounds | None:
        if not self.program.layout.has_cdf:
            return None
        ends = np.clip(self._checked(self.evaluate(self.program.cdf, value), "CDF"), 0, 1)
        return ends[..., 0], ends[..., 1]


def raise_on_invalid(failed: list[tuple[str, str]], role: str) -> None:
    for site, argument in failed:
        if argument == "carry":
            raise ModelError(
                f"Site {site!r} in the model of {role!r} is not a first-order Markov chain: the "
                "scan's carry remembers earlier latents, so they cannot be summed out. Carry only "
                "the current state, or merge the history into one latent."
            )
        raise ModelError(
            f"Site {site!r} in the model of {role!r} has an invalid {argument!r} for some rows: "
            "NaN, or outside its range. Scales must be positive and probabilities must sum to 1."
        )

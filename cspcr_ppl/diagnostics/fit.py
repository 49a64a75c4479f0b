"""Does a factor describe the rows at hand? Checks on its probability integral transform."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from cspcr_ppl.data.arrays import row_chunks, spread_rows, standardise
from cspcr_ppl.data.data import Data
from cspcr_ppl.models.declared import arguments
from cspcr_ppl.models.factor import Factor
from cspcr_ppl.models.laws import Bounds, CountLaw, Law, NormalLaw

_MOST_ROWS = 20_000
_MOST_CELLS = 2_000_000
_RANK_DRAWS = 63
_EDGE = 1e-7
_TAIL = 0.002
PIT_BINS = 10


@dataclass(frozen=True)
class Misfit:
    """One way to be wrong. `size` is in residual sd, a log ratio, a share or a correlation."""

    kind: str  # location, scale, shape, tail, trend or spread
    size: float
    pvalue: float  # allowing for every comparison made for the column
    against: str = ""


@dataclass(frozen=True)
class ModelFit:
    population: str
    factor: str
    column: str
    n_rows: int
    misfits: list[Misfit]
    histogram: list[int]


def pit_bounds(law: Law, value: np.ndarray, rng: np.random.Generator) -> Bounds:
    """An interval in which a uniform point is uniform overall, if `value` follows `law`.

    It comes from the CDF, or failing that from the rank among draws.
    """
    ends = law.cdf_bounds(value)
    if ends is not None:
        return ends
    draws, axis = law.draw(rng, _RANK_DRAWS), -3
    below, most = ((draws < value).sum(axis), (draws <= value).sum(axis) + 1)
    return below.reshape(value.shape) / (_RANK_DRAWS + 1), most.reshape(value.shape) / (
        _RANK_DRAWS + 1
    )


def normal_scores(lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
    """The mean of Φ⁻¹ over [lo, hi]."""
    middle = special.ndtri(np.clip((lo + hi) / 2, _EDGE, 1 - _EDGE))
    if hi is lo:
        return middle
    wide = hi - lo > _EDGE
    low, high = (np.exp(-0.5 * special.ndtri(np.clip(end, 0, 1)) ** 2) for end in (lo, hi))
    return np.where(wide, (low - high) / np.sqrt(2 * np.pi) / np.where(wide, hi - lo, 1), middle)


def check_fit(
    population: str, factors: list[Factor], data: Data, rng: np.random.Generator
) -> list[ModelFit]:
    """Check each column of each factor for its location, scale, shape, tails and omitted terms."""
    data = data[
        spread_rows(len(data), min(_MOST_ROWS, _MOST_CELLS // (data.z.shape[1] + 1) + 1000))
    ]
    parents, fits = _Parents(data), []
    for factor in factors:
        ends, centres = [], []
        for rows in row_chunks(len(data), 4096):
            value, z, x = arguments(data[rows], factor.role)
            law = factor.given(z, x)
            ends.append(pit_bounds(law, value, rng))
            centres.append(_centre(law, len(z)))
        lo, hi = ends[0] if len(ends) == 1 else np.concatenate(ends, axis=1)
        scores = normal_scores(lo, hi)
        uniforms = lo if hi is lo else lo + (hi - lo) * rng.random(lo.shape)
        randomised = scores if hi is lo else normal_scores(uniforms, uniforms)
        for k, name in enumerate(data.schema[factor.role].names):
            found = _marginal(uniforms[:, k], randomised[:, k])
            found += parents.related(
                factor.role, scores[:, k], randomised[:, k], np.concatenate(centres)
            )
            misfits = [
                Misfit(kind, size, min(1.0, p * len(found)), on) for kind, size, p, on in found
            ]
            bins = np.minimum(uniforms[:, k] * PIT_BINS, PIT_BINS - 1).astype(int)
            histogram = np.bincount(bins, minlength=PIT_BINS).tolist()
            fits.append(ModelFit(population, factor.role, name, len(data), misfits, histogram))
    return fits


def _centre(law: Law, n: int) -> np.ndarray:
    """The fitted value, whose powers show a wrong link."""
    if isinstance(law, NormalLaw):
        return law.loc
    if isinstance(law, CountLaw):
        return np.log(law.mean)
    table = law.finite()
    if table is None:
        return np.zeros(n)
    share = table.probs @ np.linspace(0, 1, len(table.values))
    return special.logit(np.clip(share, 1e-3, 1 - 1e-3))


Found = list[tuple[str, float, float, str]]


def _marginal(uniforms: np.ndarray, scores: np.ndarray) -> Found:
    n, mean = len(scores), float(scores.sum()) / len(scores)
    squares = float(scores @ scores) - n * mean**2
    scale_p = 2 * min(special.chdtr(n - 1, squares), special.chdtrc(n - 1, squares))
    # Skewness and kurtosis, through bounded polynomials that are orthonormal under the model.
    t = 2 * uniforms - 1
    t2 = t * t
    third = np.sqrt(7) / 2 * float(t @ (5 * t2 - 3)) / n
    fourth = 3 / 8 * (float(t2 @ (35 * t2 - 30)) / n + 3)
    shape = third**2 + fourth**2
    outliers = int(np.count_nonzero(np.abs(t) > 1 - _TAIL))
    return [
        ("location", mean, float(2 * special.ndtr(-abs(mean) * np.sqrt(n))), ""),
        ("scale", float(np.log(max(squares / (n - 1), 1e-12)) / 2), float(scale_p), ""),
        ("shape", float(np.sqrt(shape)), float(np.exp(-n * shape / 2)), ""),
        ("tail", outliers / n - _TAIL, float(special.bdtrc(outliers - 1, n, _TAIL)), ""),
    ]


class _Parents:
    """Functions of the parents that a right model's residuals are unrelated to."""

    def __init__(self, data: Data) -> None:
        self.schema = data.schema
        self.z = standardise(data.z)[0]
        self.x = standardise(data.schema.x.design(data.codes["x"]))[0]
        self.squares = self.z * self.z
        self.fourths = self.squares * self.squares

    def related(
        self, role: str, scores: np.ndarray, randomised: np.ndarray, centre: np.ndarray
    ) -> Found:
        names, x_names = self.schema.z.design_names, self.schema.x.design_names
        fitted = standardise(centre[:, None])[0]
        own = np.hstack([fitted, self.x]) if role == "v" else fitted
        own_names = ["the fitted value", *x_names][: own.shape[1]]
        square = own * own
        square = square - own * np.mean(square * own, axis=0) - np.mean(square, axis=0)
        cube = own * own * own
        cube = cube - own * np.mean(cube * own, axis=0) - np.mean(cube, axis=0)
        extra = standardise(np.hstack([own, np.round(square, 9), np.round(cube, 9)]))[0]
        extra_names = [f"{power}{name}" for power in _POWERS for name in own_names]
        residual, spread = standardise(np.column_stack([scores, np.abs(randomised)]))[0].T

        def linear(values: np.ndarray) -> list[_Scan]:
            return [
                _Scan(values, self.z, self.squares, names, ""),
                _Scan(values, extra, extra * extra, extra_names, ""),
            ]

        trends = [
            *linear(residual),
            _Scan(residual, self.squares, self.fourths, names, _POWERS[1], 1),
        ]
        for x, name in zip(self.x.T if role == "v" else (), x_names, strict=False):
            trends.append(_Scan(residual * x, self.z, self.squares, names, f"{name} × "))
        return [_strongest("trend", trends), _strongest("spread", linear(spread))]


_POWERS = ("", "the square of ", "the cube of ")


class _Scan:
    """Correlations of `values` with each column, less `shift`, and their robust z statistics."""

    def __init__(
        self,
        values: np.ndarray,
        columns: np.ndarray,
        squares: np.ndarray,
        names: list[str],
        prefix: str,
        shift: float = 0,
    ) -> None:
        self.names, self.prefix = names, prefix
        n, powers = len(values), np.stack([values, values * values, np.ones(len(values))])
        first, second = powers @ columns, powers[1:] @ squares
        total = first[0] - shift * values.sum()
        second = second - 2 * shift * first[1:] + shift**2 * powers[1:].sum(axis=1, keepdims=True)
        plain = second[1] * powers[1].sum() / n
        # The larger of two variances, since either can be too small when residuals are skewed.
        self.z = total / np.sqrt(np.maximum(np.maximum(second[0], plain), 1e-6))
        self.correlation = total / np.sqrt(np.maximum(plain * n, 1e-6))


def _strongest(kind: str, scans: list[_Scan]) -> tuple[str, float, float, str]:
    scans = [scan for scan in scans if len(scan.z)]
    best = max(scans, key=lambda scan: np.abs(scan.z).max())
    k, count = int(np.abs(best.z).argmax()), sum(len(scan.z) for scan in scans)
    pvalue = float(2 * special.ndtr(-abs(best.z[k])) * count)
    return kind, float(best.correlation[k]), pvalue, best.prefix + best.names[k]

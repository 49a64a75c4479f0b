"""Does a factor describe the rows at hand? Checks on its probability integral transform."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from cspcr_ppl.data.data import Data
from cspcr_ppl.models.declared import arguments
from cspcr_ppl.models.factor import Factor
from cspcr_ppl.runtime.arrays import row_chunks, spread_rows, standardise
from cspcr_ppl.stats.laws import Bounds, CountLaw, Law, NormalLaw
from cspcr_ppl.stats.normal_scores import normal_scores
from cspcr_ppl.stats.projection import Projection

_MOST_ROWS = 20_000
_MOST_CELLS = 2_000_000
_RANK_DRAWS = 63
_TAIL = 0.002
_WORTH_A_GRADIENT = 2.5  # a smaller z statistic is no finding, whatever the posterior adds
PIT_BINS = 10


@dataclass(frozen=True)
class Misfit:
    """One way to be wrong. `size` is in residual sd, a log ratio, a share or a correlation."""

    kind: str  # location, scale, shape, tail, trend, spread or slope
    size: float
    pvalue: float  # allowing for every comparison made for the column
    against: str = ""


@dataclass(frozen=True)
class Profile:
    """Mean residuals and their errors, in groups of rows along the `term` that they follow most.

    A group's place is the share of the rows that come before its middle.
    """

    term: str
    places: list[float]
    means: list[float]
    errors: list[float]


@dataclass(frozen=True)
class ModelFit:
    """`profile` is None in a result that was stored without one."""

    population: str
    factor: str
    column: str
    n_rows: int
    misfits: list[Misfit]
    histogram: list[int]
    profile: Profile | None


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


def check_fit(
    population: str, factors: list[Factor], data: Data, rng: np.random.Generator, slope: bool
) -> list[ModelFit]:
    """Check each column of each factor for its location, scale, shape, tails and omitted terms.

    With `slope`, V's model is also checked for the effect that it gives to X.
    """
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
        slopes = _slopes(factor, data, scores) if slope and factor.role == "v" else []
        for k, name in enumerate(data.schema[factor.role].names):
            tests = _marginal(uniforms[:, k], randomised[:, k])
            related, profile = parents.related(
                factor.role, scores[:, k], randomised[:, k], np.concatenate(centres)
            )
            tests += related
            misfits = [
                Misfit(kind, size, min(1.0, p * len(tests)), on) for kind, size, p, on in tests
            ] + slopes[k : k + 1]
            bins = np.minimum(uniforms[:, k] * PIT_BINS, PIT_BINS - 1).astype(int)
            histogram = np.bincount(bins, minlength=PIT_BINS).tolist()
            found = misfits, histogram, profile
            fits.append(ModelFit(population, factor.role, name, len(data), *found))
    return fits


def _slopes(factor: Factor, data: Data, scores: np.ndarray) -> list[Misfit]:
    """For each column of V, how its residuals follow the part of X that Z leaves.

    That is the effect under test. The p-value allows for the posterior's doubt about it, so this
    check does too, and finds what lies beyond: a fixed slope, or a prior that overrules the rows.
    """
    z = data.z if 2 * data.z.shape[1] < len(data) else data.z[:, :0]
    on_z = Projection(np.c_[np.ones(len(z)), standardise(z)[0]])
    x = standardise(data.schema.x.design(data.codes["x"]))[0]
    if not x.shape[1]:
        return []
    x, misfits = _standard_rows(on_z.residuals(x).T, 1e-6), []
    for residuals in _standard_rows(on_z.residuals(scores).T):
        products = x * residuals
        variances = np.maximum((products**2).sum(axis=1), len(z)) * len(z) / (len(z) - on_z.rank)
        best = int(np.argmax(products.sum(axis=1) ** 2 / variances))
        total, variance = products[best].sum(), variances[best]
        if factor.uncertain and total**2 > _WORTH_A_GRADIENT**2 * variance:
            variance += np.sum(factor.effects(*arguments(data, "v"), products[[best]]) ** 2)
        pvalue = 2 * special.ndtr(-abs(total) / np.sqrt(variance)) * len(x) * scores.shape[1]
        name = data.schema.x.design_names[best]
        misfits.append(Misfit("slope", float(total / len(z)), min(1.0, float(pvalue)), name))
    return misfits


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


# Each has a misfit's kind, its size, its unadjusted p-value and what it is against.
_Tests = list[tuple[str, float, float, str]]


def _marginal(uniforms: np.ndarray, scores: np.ndarray) -> _Tests:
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
    """Functions of the parents that a right model's residuals are unrelated to.

    Each is a row of a matrix, so that one product gives all their correlations.
    """

    def __init__(self, data: Data) -> None:
        self.z_names, self.x_names = data.schema.z.design_names, data.schema.x.design_names
        self.z = standardise(data.z)[0]
        self.x = data.schema.x.design(data.codes["x"]).T
        self.squares = self.z * self.z
        # The square of a two-valued column is that column again.
        inner = (self.z > self.z.min(axis=0)) & (self.z < self.z.max(axis=0))
        self.bends = (self.squares - 1) * inner.any(axis=0)
        self.bend_squares = self.bends * self.bends

    def related(
        self, role: str, scores: np.ndarray, randomised: np.ndarray, centre: np.ndarray
    ) -> tuple[_Tests, Profile]:
        """The strongest trend in the residuals and in their spread, and the former's shape."""
        xs = self.x if role == "v" else self.x[:0]
        rows = _standard_rows(np.vstack([scores, np.abs(randomised), centre, xs]))
        own, names = rows[2:], ["the fitted value", *self.x_names][: 1 + len(xs)]
        # Powers lose the line that a fitted model has already taken out of its residuals.
        powers = np.array([own * own, own * own * own])
        powers -= own * (np.einsum("kcn,cn->kc", powers, own) / len(scores))[..., None]
        extra = np.vstack([own, _standard_rows(powers.reshape(2 * len(own), -1), 1e-8)]).T
        names = [power + name for power in _POWERS for name in names]

        values = np.vstack([rows[:2], rows[0] * own[1:]])  # residual, spread, residual × each X
        weights = np.vstack([values * values, np.ones(len(scores))])
        by_z = _correlations(values, weights, self.z, self.squares)
        by_extra = _correlations(values, weights, extra, extra * extra)
        by_bend = _correlations(values[:1], weights[[0, -1]], self.bends, self.bend_squares)
        trends = [(by_z[:, 0], "", self.z_names), (by_extra[:, 0], "", names)]
        trends.append((by_bend[:, 0], _POWERS[1], self.z_names))
        trends += [(by_z[:, 2 + k], f"{self.x_names[k]} × ", self.z_names) for k in range(len(xs))]
        spreads = [(by_z[:, 1], "", self.z_names), (by_extra[:, 1], "", names)]
        trend, (scan, k) = _strongest("trend", trends)
        term = (self.z, extra, self.bends, *[self.z] * len(xs))[scan][:, k]
        term = term * own[scan - 2] if scan > 2 else term
        return [trend, _strongest("spread", spreads)[0]], _profile(trend[-1], term, scores)


def _profile(name: str, term: np.ndarray, residuals: np.ndarray) -> Profile:
    """Rows that tie in the term share a group, so a category is never split."""
    order = np.argsort(term)
    ordered, residuals = term[order], residuals[order]
    ranks = ordered.searchsorted(ordered) + ordered.searchsorted(ordered, "right")
    groups = ranks * PIT_BINS // (2 * len(term))
    counts, sums = np.bincount(groups), np.bincount(groups, residuals)
    counts, sums = counts[counts > 0], sums[counts > 0]
    places = (np.cumsum(counts) - counts / 2) / len(term)
    means, errors = sums / counts, residuals.std() / np.sqrt(counts)
    return Profile(name, places.tolist(), means.tolist(), errors.tolist())


_POWERS = ("", "the square of ", "the cube of ")


def _standard_rows(rows: np.ndarray, least: float = 0.0) -> np.ndarray:
    """Each row with mean 0 and sd 1, or all 0 if it varies by no more than rounding or `least`."""
    mean = rows.sum(axis=1, keepdims=True) / rows.shape[1]
    rows = rows - mean
    sd = np.sqrt(np.einsum("ij,ij->i", rows, rows) / rows.shape[1])[:, None]
    return rows / np.where(sd > least + 1e-13 * np.abs(mean), sd, np.inf)


def _correlations(
    values: np.ndarray, weights: np.ndarray, columns: np.ndarray, squares: np.ndarray
) -> np.ndarray:
    """z statistics and correlations (2, values, columns). `weights` is values², then ones."""
    total, second, n = values @ columns, weights @ squares, len(columns)
    plain = np.maximum(weights[:-1].sum(axis=1, keepdims=True) * second[-1] / n, 1e-6)
    # The larger of two variances, since either can be too small when residuals are skewed.
    return total / np.sqrt([np.maximum(second[:-1], plain), plain * n])


def _strongest(
    kind: str, scans: list[tuple[np.ndarray, str, list[str]]]
) -> tuple[tuple[str, float, float, str], tuple[int, int]]:
    """Its test, and which column of which scan it is."""
    z, correlation = np.hstack([scan[0] for scan in scans])
    best = k = int(np.abs(z).argmax())
    scan = 0
    while k >= len(scans[scan][2]):
        k, scan = k - len(scans[scan][2]), scan + 1
    pvalue = float(2 * special.ndtr(-abs(z[best])) * len(z))
    return (kind, float(correlation[best]), pvalue, scans[scan][1] + scans[scan][2][k]), (scan, k)

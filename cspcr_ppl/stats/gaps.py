"""What filled gaps hide, and the correction of the two sums for it.

An indicator alone would carry the source's relation between X and the hidden values over to the
target, though that relation is just what may differ. So each population's known rows predict its
own hidden values, and the sums are moved by their linear effect on Y.
"""

from dataclasses import dataclass

import numpy as np

from cspcr_ppl.stats import tuning
from cspcr_ppl.stats.projection import Projection


@dataclass(frozen=True)
class Gap:
    """The `rows` of both tables at which the lines at `places` were filled."""

    places: np.ndarray
    rows: np.ndarray


@dataclass(frozen=True)
class _Imputation:
    """One population's regression of one column's lines on the others, where they are known."""

    gap: Gap
    missing: np.ndarray  # the rows' places
    known: np.ndarray
    root: np.ndarray  # as in `Projection`, with zeros for the columns that are not used
    slopes: np.ndarray  # (columns, places)
    in_target: bool


class Imputations:
    """`lines` (all rows, k) has the columns of Z, X and V, those of V last and `n_v` in number."""

    def __init__(
        self, lines: np.ndarray, n_v: int, n_source: int, weights: np.ndarray, gaps: list[Gap]
    ) -> None:
        self.design, self.weights = np.c_[lines, np.ones(len(lines))], weights
        self.source = slice(n_source)
        self.of_v = np.r_[np.arange(lines.shape[1]) >= lines.shape[1] - n_v, False]
        self.parts = [part for gap in gaps for part in self._impute(gap, gaps)]
        filled = self.design.copy()
        for part in self.parts:
            filled[np.ix_(part.missing, part.gap.places)] = self.design[part.missing] @ part.slopes
        self._on_all = Projection(filled[self.source], weights[self.source])
        self._v = filled[:, self.of_v]
        self._v_slopes = [self._v_on_z(part) for part in self.parts]

    def _v_on_z(self, part: _Imputation) -> np.ndarray | None:
        """For gaps in the target's Z, the slopes (places, V's lines) of V on that column."""
        if not part.in_target or self.of_v[part.gap.places[0]]:
            return None
        on_xz = Projection(self.design[part.known] * ~self.of_v, self.weights[part.known])
        return on_xz.slopes(self._v[part.known])[part.gap.places]

    def _impute(self, gap: Gap, gaps: list[Gap]) -> list[_Imputation]:
        """For each population that has such gaps; or none, if either has too few known rows."""
        imputations, in_target = [], np.arange(len(gap.rows)) >= self.source.stop
        for side in (False, True):
            missing, known = (
                np.flatnonzero(r & (in_target == side)) for r in (gap.rows, ~gap.rows)
            )
            if not len(missing):
                continue
            if len(known) < tuning.ROWS_A_PREDICTOR * (2 + self.of_v.sum()):
                return []
            used = np.ones(len(self.of_v), dtype=bool)
            for other in gaps:
                excess = other.rows[missing].mean() - other.rows[known].mean()
                used[other.places] = excess <= tuning.MISSING_TOGETHER
            values = self.design[np.ix_(known, gap.places)]
            used = _strongest(self.design[known], values, used)
            fit = Projection(self.design[known] * used, self.weights[known])
            imputations.append(_Imputation(gap, missing, known, fit.root, fit.slopes(values), side))
        return imputations

    def hidden(self, y: np.ndarray) -> "Hidden":
        """The hidden values' linear effect on the source's `y`."""
        slopes, offsets, errors = self._on_all.slopes(y), np.zeros(len(self.design)), []
        confounding = np.zeros(len(self.design))
        for part, v_slopes in zip(self.parts, self._v_slopes, strict=True):
            places, effect = part.gap.places, slopes[part.gap.places]
            if v_slopes is not None:
                # The test holds Z fixed, so what a hidden Z does to Y through V is taken away.
                direct, effect = effect, -v_slopes @ slopes[self.of_v]
                whole = self.design[part.missing] @ (part.slopes @ (direct - effect))
                confounding[part.missing] += whole - whole.mean()
            unknown = self.design[:, places] @ effect - self.design @ (part.slopes @ effect)
            offsets[part.missing] -= unknown[part.missing]
            errors.append(unknown[part.known] * self.weights[part.known])
        return Hidden(self, offsets, errors, confounding)

    def precisions(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Weights for the source's rows, and a tilt for all rows, that count noisy gaps for less.

        Without them, the rows that lack a strong column would cost more power than they bring.
        """
        in_source, of_z = np.zeros(len(y)), np.zeros(len(self.design))
        for part, errors in zip(self.parts, self.hidden(y).errors, strict=True):
            # The imputation's own error adds to the noise, the more so as the known rows are few.
            noise = np.mean((errors / self.weights[part.known]) ** 2)
            noise *= 1 + len(part.missing) / len(part.known)
            if not part.in_target:
                in_source[part.missing] += noise
            if not self.of_v[part.gap.places[0]]:  # A tilt may depend on Z's gaps, but not on V's.
                of_z[part.gap.rows] += noise
        squares = self._on_all.residuals(y) ** 2
        own = max(squares[in_source <= np.median(in_source)].mean(), 1e-3 * squares.mean(), 1e-300)
        target = slice(self.source.stop, None)
        through_v = self._v[target] @ self._on_all.slopes(y)[self.of_v]
        both = own + Projection(self.design[target] * ~self.of_v).residuals(through_v).var()
        return _share_of_noise(own, in_source), _share_of_noise(both, of_z)


def _share_of_noise(usual: float, added: np.ndarray) -> np.ndarray:
    """The usual row's variance over each row's, up to 1."""
    return usual / (usual + np.maximum(added - np.median(added), 0))


def _strongest(design: np.ndarray, values: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Of the `used` columns, the intercept and as many others as the rows can bear."""
    varies = np.ptp(design, axis=0) > 0
    centred = design - design.mean(axis=0)
    relevance = np.abs(values.T @ centred).max(axis=0) / np.where(varies, centred.std(axis=0), 1)
    kept = np.zeros(len(used), dtype=bool)
    kept[np.argsort(-relevance * (used & varies))[: len(design) // tuning.ROWS_A_PREDICTOR]] = True
    return np.r_[(kept & used & varies)[:-1], True]


@dataclass(frozen=True)
class Hidden:
    """`offsets` are what Y's mean lacks at each row. `errors` are each imputation's residuals.

    `confounding` is all that the target's hidden Z is thought to do to Y.
    """

    imputations: Imputations
    offsets: np.ndarray
    errors: list[np.ndarray]
    confounding: np.ndarray

    def influence(self, multipliers: np.ndarray) -> np.ndarray:
        """Each row's influence (all rows, K) on Σ multipliers · offsets, through the fits."""
        design, total = self.imputations.design, np.zeros(multipliers.shape)
        for part, errors in zip(self.imputations.parts, self.errors, strict=True):
            pull = design[part.missing].T @ multipliers[part.missing]
            moves = design @ (part.root @ (part.root.T @ pull))
            spare = 1 - part.root.shape[1] / len(part.known)
            total[part.known] += moves[part.known] * errors[:, None] / np.sqrt(spare)
        return total

"""Steps 4 and 5 in total: the control variate's coefficient, and every source of variance."""

from dataclasses import dataclass

import numpy as np

from cspcr_ppl.citest.scores import ALL_TIED
from cspcr_ppl.citest.setting import Setting
from cspcr_ppl.citest.terms import Chunk, Terms
from cspcr_ppl.data.data import Data
from cspcr_ppl.models.declared import arguments
from cspcr_ppl.models.factor import TITLES, Factor
from cspcr_ppl.runtime.arrays import row_chunks
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.stats.moments import Moments, control_coefficient, positive_part


@dataclass(frozen=True)
class Estimate:
    """`moments` and the covariances are in `Terms.basis`; `projection` gives what is tested."""

    rows: np.ndarray  # c
    plain: np.ndarray  # w s
    gamma: np.ndarray
    projection: np.ndarray
    moments: Moments
    allowance: np.ndarray  # the part of moments.covariance that is not Σ c cᵀ
    posterior: dict[str, np.ndarray]  # L n Σ, by fitted factor

    @property
    def plugin(self) -> Moments:
        return self.moments.projected(self.projection)

    @property
    def widened(self) -> Moments:
        return self.moments.widened(sum(self.posterior.values(), np.zeros(1)))

    @property
    def corrected(self) -> Moments:
        return self.widened.projected(self.projection)


def estimate(terms: Terms, n: int, reference: Data | None) -> Estimate:
    """`n` counts the rows of weight zero too. `reference` has a black-box ratio's target rows."""
    setting, n_labels = terms.setting, terms.recipe.labelling.n_labels
    w, u, scale = setting.weights[:, None], setting.z_weights[:, None], n_labels / n
    sums = _Sums(setting)
    for chunk in terms.chunks():
        sums.add(chunk)
    s, a, mean_a = (np.concatenate(parts) for parts in (sums.labels, sums.controls, sums.means))
    h, noise = w * a - u * mean_a, np.zeros(1)
    if reference is not None:
        # Weighing E_T[a] too keeps the mean at zero for a ratio known only up to a constant.
        theirs = terms.controls_at(reference)
        h = w * (a - theirs.mean(axis=0))
        noise = np.cov(theirs.T) / len(theirs) * w.sum() ** 2

    projection = np.diag(terms.tested * 1.0)
    if np.abs(s[w[:, 0] > 0][:, terms.tested]).max() < 1e-9:
        raise InputError(ALL_TIED)
    plain = w * s
    pair = (plain, h) if h.shape[1] == 1 else (plain @ projection, h @ projection)
    gamma, leverage = control_coefficient(*pair)
    rows = plain - gamma * h

    # A heavy row pulls γ towards itself and so hides its own variance; the jackknife restores it.
    overfit = (rows.T * ((1 - leverage) ** -2 - 1)) @ rows
    # Rare values of X can be missing from just the rows that would show their variance, so the
    # covariance is never less than it would be with X redrawn in every row.
    combine = np.hstack([np.eye(terms.width), -gamma[:, None] * _spread(terms.width, a.shape[1])])
    shortfall = combine @ sums.swapped @ combine.T
    floor = np.zeros_like(shortfall)
    for part in (terms.tested, ~terms.tested):
        floor[np.ix_(part, part)] = positive_part(shortfall[np.ix_(part, part)])
    allowance = scale * (floor + overfit + np.outer(gamma, gamma) * noise)
    effects = _posterior_effects(setting, plain - gamma * w * a, gamma[:, None] * sums.inner)
    posterior = {name: scale * effect @ effect.T for name, effect in effects.items()}
    moments = Moments.of_rows(rows, scale).widened(allowance)
    return Estimate(rows, plain, gamma, projection, moments, allowance, posterior)


def _spread(width: int, n_controls: int) -> np.ndarray:
    return np.ones((width, 1)) if n_controls == 1 else np.eye(width)


class _Sums:
    """What the chunks leave behind, once their inner draws are dropped."""

    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        self.labels: list[np.ndarray] = []
        self.controls: list[np.ndarray] = []
        self.means: list[np.ndarray] = []
        self.swapped = np.zeros(1)  # Σ w² [s, a] [s, a]ᵀ with X redrawn, less that at the real X
        self.inner = np.zeros((1, 1))  # the posterior's effects on Σ u ā

    def add(self, chunk: Chunk) -> None:
        setting, nodes, own = self.setting, chunk.nodes, chunk.controls[0].copy()
        self.labels.append(chunk.labels[0].copy())
        self.controls.append(own)
        self.means.append(nodes.average(chunk.node_controls) if nodes else np.zeros_like(own))
        both = np.concatenate([chunk.labels, chunk.controls], axis=-1)
        signs = np.vstack([np.full(len(own), -float(len(both) > 1)), chunk.swap_weights])
        both = (both * setting.weights[chunk.rows, None]).reshape(-1, both.shape[-1])
        self.swapped = self.swapped + (both.T * signs.ravel()) @ both
        v = setting.working.factors.get("v")
        if nodes and v is not None and v.uncertain:
            cotangent = np.moveaxis(chunk.node_controls, -1, 0) * nodes.weight
            cotangent *= setting.z_weights[chunk.rows]
            z = setting.data.z[chunk.rows]
            self.inner = self.inner + v.effects(nodes.v, z, nodes.x, cotangent)


def _posterior_effects(
    setting: Setting, cotangent: np.ndarray, inner: np.ndarray
) -> dict[str, np.ndarray]:
    """How Σ c moves with each posterior. Factors that share one are added before squaring."""
    if setting.kind == "custom" or setting.source is None or setting.target is None:
        return {}
    alive = setting.weights > 0
    data, cotangent = setting.subset(alive).data, cotangent[alive].T
    moving = [
        ("source", setting.source.factors["x"], -1.0),
        ("source", setting.source.factors.get("v"), -1.0),
        ("target", setting.target.factors.get("v"), 1.0),
    ]
    totals: dict[str, np.ndarray] = {}
    names: dict[str, str] = {}
    for population, factor, sign in moving:
        if factor is None or factor.posterior is None or not factor.uncertain:
            continue
        effects = sign * _over_rows(factor, data, cotangent) + (inner if sign > 0 else 0)
        key = factor.posterior.identity
        names[key] = f"{'shared' if key in names else population} {TITLES[factor.role]}"
        totals[key] = totals.get(key, 0) + effects
    return {names[key]: total for key, total in totals.items()}


def _over_rows(factor: Factor, data: Data, cotangent: np.ndarray) -> np.ndarray:
    parts = (
        factor.effects(*arguments(data[rows], factor.role), cotangent[:, rows])
        for rows in row_chunks(len(data))
    )
    return sum(parts, np.zeros(1))

"""The statistic under declared models: the engine's two sums, and what adds to their variance.

The first sum averages the control a over draws at each source row's own Z, and the second corrects
it with w (s − a). Both take a times γ, so that a poor learner costs nothing.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cspcr_ppl.citest.by_models.summands import Chunk, Summands
from cspcr_ppl.citest.nodes import Nodes
from cspcr_ppl.citest.scores import ALL_TIED
from cspcr_ppl.citest.sensitivity import Points
from cspcr_ppl.citest.setting import Setting
from cspcr_ppl.data.data import Data
from cspcr_ppl.models.declared import arguments
from cspcr_ppl.models.factor import JOINT_TITLE, TITLES, Factor
from cspcr_ppl.runtime.arrays import row_chunks
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.seeds import Stream, stream
from cspcr_ppl.stats import tuning
from cspcr_ppl.stats.clusters import Clusters
from cspcr_ppl.stats.contrasts import ContrastMoments
from cspcr_ppl.stats.engine import Correction, TargetDraws, two_sums
from cspcr_ppl.stats.moments import Moments, control_coefficient, positive_part


@dataclass(frozen=True)
class Estimate:
    """`moments` and the covariances are in `Summands.basis`."""

    summands: Summands
    rows: np.ndarray  # each row's influence, c
    plain: np.ndarray  # w s
    gamma: np.ndarray
    scale: float  # L / n
    moments: Moments
    freedom: np.ndarray
    posterior: dict[str, np.ndarray]  # L n Σ, by fitted factor
    nodes: Nodes | None  # the last chunk's, if its X is continuous

    def tested(self, moments: Moments) -> Moments:
        plan = self.summands.plan
        if plan is None:
            return moments.projected(np.diag(self.summands.tested * 1.0))
        return ContrastMoments(moments.deviation, moments.covariance, plan, self.freedom)

    @cached_property
    def plugin(self) -> Moments:
        return self.tested(self.moments)

    @property
    def widened(self) -> Moments:
        return self.moments.widened(sum(self.posterior.values(), np.zeros(1)))

    @cached_property
    def corrected(self) -> Moments:
        return self.tested(self.widened) if self.posterior else self.plugin

    @property
    def leading(self) -> np.ndarray:
        """The columns that diagnostics describe: the trends, or the labels that are tested."""
        plan = self.summands.plan
        return self.summands.tested if plan is None else np.array([c.kind == "trend" for c in plan])

    def points(self) -> Iterator[Points]:
        """The tested statistic's summands: at each row's own X and V, and then at its nodes."""
        setting, unit = self.summands.setting, np.sqrt(self.scale) * self.summands.tested
        for chunk in self.summands.chunks():
            data, nodes, rows = setting.data[chunk.rows], chunk.nodes, chunk.rows
            x, v = chunk.x[None], data.codes["v"][None]
            summands = (
                setting.weights[rows, None] * (chunk.scores - self.gamma * chunk.controls)[:1]
            )
            if nodes:
                mass = (setting.z_weights[rows] * nodes.weight)[..., None]
                x, v = np.concatenate([x, nodes.x]), np.concatenate([v, nodes.v])
                summands = np.concatenate([summands, mass * self.gamma * chunk.node_controls])
            yield Points(data.z, x, v, unit * summands, unit * self.rows[rows])

    def variance_shares(self) -> dict[str, float]:
        parts = {"sampling": self.moments.covariance, **self.posterior}
        traces = {name: float(np.diag(part) @ self.leading) for name, part in parts.items()}
        total = sum(traces.values()) or 1.0  # the p-value refuses a variance of zero
        return {name: trace / total for name, trace in traces.items()}


def estimate(summands: Summands, n: int, reference: Data | None) -> Estimate:
    """`n` counts the rows of weight zero too. `reference` has a black-box ratio's target rows."""
    setting, scale = summands.setting, summands.options.labelling.n_labels / n
    w, mass, alive = setting.weights, setting.z_weights, setting.weights > 0
    signs = _signs(summands)
    sums = _Sums(setting, signs)
    for chunk in summands.chunks():
        sums.add(chunk)
    contrasts, features, predictions, drawn = sums.take_rows()
    s, a = contrasts * features, contrasts * predictions
    if np.abs(s[alive][:, summands.tested]).max() <= 1e-9 * (summands.plan is None):
        raise InputError(ALL_TIED)

    noise, terms = np.zeros(1), sums.terms
    if reference is not None:
        # Weighing E_T[a] too keeps the mean at zero for a ratio known only up to a constant.
        in_target, terms = _over_reference(summands, reference)
        terms = w.sum() * terms
        mass, drawn = w, np.broadcast_to(in_target.mean(axis=0), a.shape)
        noise = np.cov(in_target.T) / len(in_target) * w.sum() ** 2
    plain = w[:, None] * s
    if summands.plan is None:
        controls = w[:, None] * a - mass[:, None] * drawn
        gamma, leverage = _coefficient(summands.tested, plain, controls)
    else:
        gamma, leverage = _calibration(s[alive], a[alive]), np.zeros(1)
    gamma, n_controls = np.broadcast_to(gamma, summands.width), a.shape[1]
    del s, a  # With a million rows, each is hundreds of megabytes.

    clusters, balancing = Clusters.numbered(summands.outcomes.clusters), None
    if summands.extrapolates:
        balancing = gamma * summands.outcomes.balancing.summands(terms, w[:, None] * contrasts)
    residuals = features - gamma * predictions
    influence = two_sums(
        TargetDraws(mass, gamma * drawn, clusters=clusters, paired=True),
        Correction(w, contrasts, residuals, clusters, balancing=balancing),
    )
    rows = influence.parts["target"].values() + influence.parts["correction"].values()

    # A heavy row pulls γ towards itself and so hides its own variance; the jackknife restores it.
    hidden = rows * np.sqrt((1 - leverage) ** -2 - 1)
    added = _floor(summands, sums.swapped, gamma, n_controls) + hidden.T @ hidden
    added += np.outer(gamma, gamma) * noise
    moments = Moments(np.sqrt(scale) * influence.total, scale * (influence.covariance + added))

    cotangent = _signed(w[:, None] * contrasts * residuals, signs)
    inner = np.tile(gamma, signs.shape[1])[:, None] * sums.inner
    effects = posterior_effects(setting, cotangent, inner)
    by_pattern = {k: e.reshape(signs.shape[1], summands.width, -1) for k, e in effects.items()}
    posterior = {k: scale * part for k, part in _posterior_covariances(by_pattern).items()}
    freedom = influence.freedom
    return Estimate(summands, rows, plain, gamma, scale, moments, freedom, posterior, sums.nodes)


def _over_reference(summands: Summands, reference: Data) -> tuple[np.ndarray, np.ndarray]:
    """At rows from the target: each one's control a, and the mean of their terms."""
    controls, terms = [], np.zeros(1)
    for chunk in summands.chunks_of(reference):
        controls.append(chunk.controls[0])
        terms = terms + chunk.terms
    return np.concatenate(controls), terms / len(reference)


def _signs(summands: Summands) -> np.ndarray:
    """For each row, 1 and then some random signs, for `_posterior_covariances`."""
    n = len(summands.setting.data)
    if summands.plan is None or not _uncertain_factors(summands.setting):
        return np.ones((n, 1))
    signs = stream(summands.seed, Stream.SIGNS).choice([-1.0, 1.0], (n, tuning.SIGN_PATTERNS))
    clusters = summands.outcomes.clusters
    return np.c_[np.ones(n), signs if clusters is None else signs[clusters]]


def _signed(values: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """Values (..., n, K) under each pattern of signs, as (patterns × K, ..., n)."""
    values = np.ascontiguousarray(np.moveaxis(values, -1, 0))
    patterns = np.ascontiguousarray(signs.T).reshape(-1, *(1,) * (values.ndim - 1), len(signs))
    return (patterns * values).reshape(-1, *values.shape[1:])


def _posterior_covariances(effects: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """From each factor's effects (patterns, K, R) on Σ c, and on that sum with random signs.

    The square of a sum holds each row's own square, which Σ c cᵀ has counted already. Random signs
    leave just those squares, so they are taken off.
    """
    covariances = {name: effect[0] @ effect[0].T for name, effect in effects.items()}
    if all(len(effect) == 1 for effect in effects.values()):
        return covariances
    whole = np.array([np.diag(covariance) for covariance in covariances.values()])
    net = whole - [(effect[1:] ** 2).sum(axis=2).mean(axis=0) for effect in effects.values()]
    # Noise can make a factor's part negative. Only the total is held at zero, to keep it unbiased.
    parts = np.maximum(net, 0)
    parts *= np.maximum(net.sum(axis=0), 0) / np.maximum(parts.sum(axis=0), 1e-300)
    return {name: np.diag(part) for name, part in zip(effects, parts, strict=True)}


def _calibration(s: np.ndarray, a: np.ndarray) -> np.ndarray:
    """γ for contrasts: the slope of s on a, which is 1 for a learner that is right on average.

    It leaves the weights out, so no heavy row can pull it and hide its own variance.
    """
    return np.clip(
        np.sum(s * a, axis=0) / np.maximum(np.sum(a * a, axis=0), 1e-300), 0, tuning.LARGEST_GAMMA
    )


def _coefficient(
    tested: np.ndarray, plain: np.ndarray, h: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """γ for labels, and each row's leverage on it (n, 1)."""
    mask = 1.0 if h.shape[1] == 1 else tested
    gamma, leverage = control_coefficient(plain * mask, h * mask)
    return gamma, leverage[:, None]


def _floor(
    summands: Summands, swapped: np.ndarray, gamma: np.ndarray, n_controls: int
) -> np.ndarray:
    """What the covariance lacks of its value with X redrawn in every row.

    Rare values of X can be missing from just the rows that would show their variance.
    """
    width = summands.width
    if not swapped.any():
        return np.zeros((width, width))
    combine = np.hstack([np.eye(width), -gamma[:, None] * _spread(width, n_controls)])
    shortfall = combine @ swapped @ combine.T
    if summands.plan is not None:  # each contrast is tested on its own
        return np.diag(np.maximum(np.diag(shortfall), 0))
    floor = np.zeros_like(shortfall)
    for part in (summands.tested, ~summands.tested):
        floor[np.ix_(part, part)] = positive_part(shortfall[np.ix_(part, part)])
    return floor


def _spread(width: int, n_controls: int) -> np.ndarray:
    return np.ones((width, 1)) if n_controls == 1 else np.eye(width)


class _Sums:
    """What the chunks leave behind, once their inner draws are dropped."""

    def __init__(self, setting: Setting, signs: np.ndarray) -> None:
        self.setting, self.signs = setting, signs
        self.pieces: list[list[np.ndarray]] = [[], [], [], []]
        self.swapped = np.zeros(1)  # Σ w² [s, a] [s, a]ᵀ with X redrawn, less that at the real X
        self.inner = np.zeros((1, 1))  # the posterior's effects on Σ u ā
        self.terms = np.zeros((1, 1))  # the first sum of the learner's terms
        self.nodes: Nodes | None = None

    def take_rows(self) -> list[np.ndarray]:
        """All rows' contrasts, features, predictions and mean controls. Pieces are then freed."""
        joined = []
        for pieces in self.pieces:
            joined.append(np.concatenate(pieces))
            pieces.clear()
        return joined

    def add(self, chunk: Chunk) -> None:
        setting, nodes, controls = self.setting, chunk.nodes, chunk.controls
        self.nodes = None if len(chunk.swap_weights) else nodes
        drawn = nodes.average(chunk.node_controls) if nodes else np.zeros_like(controls[0])
        own = chunk.contrasts[0], chunk.features[0], chunk.predictions[0], drawn
        for pieces, values in zip(self.pieces, own, strict=True):
            pieces.append(values.copy())

        self.terms = self.terms + chunk.terms

        if len(chunk.swap_weights):
            both = np.concatenate([chunk.scores, controls], axis=-1)
            shares = np.vstack([np.full(len(drawn), -1.0), chunk.swap_weights])
            both = (both * setting.weights[chunk.rows, None]).reshape(-1, both.shape[-1])
            self.swapped = self.swapped + (both.T * shares.ravel()) @ both
        v = setting.working.factors.get("v")
        if nodes and v is not None and v.uncertain:
            mass = nodes.weight * setting.z_weights[chunk.rows]
            cotangent = _signed(chunk.node_controls * mass[..., None], self.signs[chunk.rows])
            z = setting.data.z[chunk.rows]
            self.inner = self.inner + v.effects(nodes.v, z, nodes.x, cotangent)


def _uncertain_factors(setting: Setting) -> list[tuple[str, Factor, float]]:
    """Those whose posterior moves the statistic, with their population and sign in the weights."""
    if setting.kind == "custom" or setting.source is None or setting.target is None:
        return []
    moving = [
        ("source", setting.source.factors["x"], -1.0),
        ("source", setting.source.factors.get("v"), -1.0),
        ("target", setting.target.factors.get("v"), 1.0),
    ]
    return [(name, factor, sign) for name, factor, sign in moving if factor and factor.uncertain]


def posterior_effects(
    setting: Setting, cotangent: np.ndarray, inner: np.ndarray
) -> dict[str, np.ndarray]:
    """How Σ c moves with each posterior, for a `cotangent` (K, n).

    Factors that share a posterior are added before squaring.
    """
    factors = _uncertain_factors(setting)
    if not factors:
        return {}
    alive = setting.weights > 0
    data, cotangent = setting.data[alive], cotangent if alive.all() else cotangent[:, alive]
    totals: dict[str, np.ndarray] = {}
    users: dict[str, list[tuple[str, str]]] = {}
    for population, factor, sign in factors:
        assert factor.posterior is not None
        effects = sign * _over_rows(factor, data, cotangent) + (inner if sign > 0 else 0)
        key = factor.posterior.identity
        users.setdefault(key, []).append((population, TITLES[factor.role]))
        totals[key] = totals.get(key, 0) + effects
    return {_posterior_name(users[key]): total for key, total in totals.items()}


def _posterior_name(users: list[tuple[str, str]]) -> str:
    """From the population and the title of each factor that has it."""
    populations, titles = map(set, zip(*users, strict=True))
    population = populations.pop() if len(populations) == 1 else "shared"
    return f"{population} {titles.pop() if len(titles) == 1 else JOINT_TITLE}"


def _over_rows(factor: Factor, data: Data, cotangent: np.ndarray) -> np.ndarray:
    parts = (
        factor.effects(*arguments(data[rows], factor.role), cotangent[:, rows])
        for rows in row_chunks(len(data))
    )
    return sum(parts, np.zeros(1))

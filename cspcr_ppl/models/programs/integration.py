"""Integrals over each row's continuous latent variables, by quadrature about the row's own mode.

An integrand maps points (n, d), on the unconstrained scale, to log densities (n,). A second
argument multiplies the part of them that is the latents' prior.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

Integrand = Callable[[Any, Any], Any]

TOLERANCE = 2e-4  # in a log density, between a rule and the one with twice its nodes
START_SPREAD = 3.0  # Further searches for a mode start this many prior sd out.
_MOST_STEPS = 100
_STEPS_WITHOUT_PRIOR = 5
_NEGLIGIBLE = 14.0  # in a log mass: under a millionth
_FINEST = 1 / 30  # of a mode's sd. A kink at the mode hides how sharp it is.


class Rule(NamedTuple):
    """Gauss–Hermite's `nodes` on each axis, about one mode.

    A `wide` rule is the trapezoid's after a sinh transform, about every mode that was found. It
    is dearer, but it also suits heavy tails, kinks, steep edges and several modes.
    """

    nodes: int
    wide: bool = False

    def size(self, d: int) -> int:
        return int(self.nodes**d * (2 * d + 2 if self.wide else 1))


def _rules(*nodes: int, wide: bool = False) -> tuple[Rule, ...]:
    return tuple(Rule(count, wide) for count in nodes)


# By the number of latent variables. A row goes on to the next stage until its rules agree.
STAGES = {
    1: (_rules(5, 10, 20), _rules(48, 96, 192, wide=True), _rules(768, 1536, wide=True)),
    2: (_rules(5, 10, 20), _rules(48, 96, wide=True), _rules(96, 192, wide=True)),
    3: (_rules(5, 10), _rules(10, 20), _rules(20, 40)),
    4: (_rules(4, 8), _rules(8, 16)),
}


def ladder(d: int) -> list[Rule]:
    """Every rule for d latent variables, from the cheapest on."""
    return list(dict.fromkeys(rule for stage in STAGES.get(d, ()) for rule in stage))


class Modes(NamedTuple):
    """For each start: its point (n, d), its log density, and a root (n, d, d) of its covariance."""

    point: Any
    height: Any
    root: Any

    @property
    def log_volume(self) -> Any:
        return jnp.log(jnp.diagonal(self.root, axis1=-2, axis2=-1)).sum(axis=-1)


def start_offsets(d: int, several: bool) -> np.ndarray:
    """Where the searches start (starts, d), in prior sd from the prior's centre.

    The last of several first follows the readings alone. That finds the narrow peak at an outlying
    reading with heavy tails, which the prior hides from the others.
    """
    sides = START_SPREAD * np.vstack([np.eye(d), -np.eye(d)])
    return np.vstack([np.zeros(d), *([*sides, np.zeros(d)] if several else [])])


def find_modes(integrand: Integrand, starts: Any, scale: Any) -> Modes:
    """Newton's method from `starts` (starts, n, d). `scale` (n, d) is the prior's sd."""

    def look(point: Any, prior: Any) -> tuple[Modes, Any, Any]:
        def slope(point: Any) -> tuple[Any, Any]:
            height, pull = jax.vjp(lambda point: integrand(point, prior), point)
            return pull(jnp.ones_like(height))[0], height

        # Rows do not affect each other, so one direction serves them all.
        gradient, along, height = jax.linearize(slope, point, has_aux=True)
        axes = jnp.broadcast_to(jnp.eye(point.shape[1])[:, None], (point.shape[1], *point.shape))
        root = _inverse_root(-jnp.moveaxis(jax.vmap(along)(axes), 0, 1), scale)
        whitened = (root * gradient[..., None]).sum(axis=1)
        step = (root * whitened[:, None]).sum(axis=2)
        return Modes(point, height, root), step, (whitened**2).sum(axis=1)

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        best, length, searching, count = state
        # Steps with a negative count leave out the prior. At step zero, the search begins afresh.
        move = jnp.where(count == 0, 0, length[:, None] * best[1])
        tried = look(best[0].point + move, 1.0 * (count >= 0))
        better = (count == 0) | (searching & (tried[0].height >= best[0].height))
        better &= jnp.isfinite(tried[2]) & (tried[0].height < jnp.inf)
        best = jax.tree.map(lambda new, old: jnp.where(better, new.T, old.T).T, tried, best)
        length = jnp.where(count == 0, 1, jnp.where(better, jnp.minimum(4 * length, 1), length / 4))
        return best, length, (count < 0) | (searching & (length * best[2] > 1e-5)), count + 1

    def search(start: Any, count: Any) -> Modes:
        ones = jnp.ones(len(start))
        unseen = Modes(start, -jnp.inf * ones, scale[..., None] * jnp.eye(start.shape[1]))
        state = (unseen, jnp.zeros_like(start), ones), ones, ones > 0, count
        best = jax.lax.while_loop(lambda s: s[2].any() & (s[3] < _MOST_STEPS), advance, state)[0]
        modes: Modes = best[0]
        return modes

    counts = np.zeros(len(starts), dtype=int)
    counts[1:][-1:] = -_STEPS_WITHOUT_PRIOR
    return jax.vmap(search)(starts, counts)


def _inverse_root(precision: Any, scale: Any) -> Any:
    """Upper triangular R with R Rᵀ its inverse, once each curvature is made clearly positive.

    It is written out, since a call of LAPACK for each row would take most of the time.
    """
    columns: list[Any] = []
    for k, axis in enumerate(jnp.eye(precision.shape[1])):
        column = jnp.broadcast_to(axis, scale.shape)
        for earlier in columns:
            column = column - earlier * (earlier * precision[:, k]).sum(axis=1, keepdims=True)
        curvature = (column[:, None] * precision * column[..., None]).sum(axis=(1, 2))
        curvature = jnp.maximum(jnp.abs(curvature), 0.01 / scale[:, k] ** 2)
        columns.append(column / jnp.sqrt(curvature)[:, None])
    return jnp.stack(columns, axis=-1)


def has_other_modes(modes: Modes) -> Any:
    """For each row, whether a further start found a mode that a rule about the first would miss."""
    sd = jnp.sqrt((modes.root**2).sum(axis=-1))
    apart = (jnp.abs(modes.point - modes.point[0]) > jnp.minimum(sd, sd[0])).any(axis=-1)
    mass = modes.height + modes.log_volume
    return (apart & (mass > mass[0] - _NEGLIGIBLE)).any(axis=0)


def nodes_of(rule: Rule, modes: Modes, scale: Any) -> tuple[Any, Any]:
    """The points (nodes, n, d) and their log weights (nodes, n)."""
    d = scale.shape[1]
    grid = np.indices((rule.nodes,) * d).reshape(d, -1).T
    if not rule.wide:
        nodes, weights = np.polynomial.hermite_e.hermegauss(rule.nodes)
        log_weights = (np.log(weights) + nodes**2 / 2)[grid].sum(axis=1)
        points = modes.point[0] + (modes.root[0] * nodes[grid][:, None, None]).sum(axis=-1)
        return points, log_weights[:, None] + modes.log_volume[0]

    # The reach grows with the nodes, so that a tail which is cut off shows as disagreement.
    own = jnp.diagonal(modes.root, axis1=-2, axis2=-1)
    end = jnp.arcsinh(rule.nodes**2 / 100 * jnp.maximum(scale / own, 1) / _FINEST)[:, None]
    steps = end * np.linspace(-1, 1, rule.nodes)[grid][:, None]  # (starts, nodes, n, d)
    widths = _FINEST * jnp.cosh(steps) * 2 * end / (rule.nodes - 1)
    offsets = modes.root[:, None] * _FINEST * jnp.sinh(steps)[..., None, :]
    points = modes.point[:, None] + offsets.sum(axis=-1)
    log_weights = jnp.log(widths).sum(axis=-1) + modes.log_volume[:, None]
    log_weights += _log_shares(points, modes)
    return points.reshape(-1, *scale.shape), log_weights.reshape(-1, len(scale))


def _log_shares(points: Any, modes: Modes) -> Any:
    """Each mode's rule takes the share of a point that is its own, by how dense its nodes are.

    The fourth power of that density leaves a rule next to nothing of a far peak that it cannot see.
    """
    sd = jnp.sqrt((modes.root**2).sum(axis=-1))

    def closeness(centre: Any, sd: Any) -> Any:
        squares = (((points - centre) / sd) ** 2).sum(axis=-1)
        return -2 * sd.shape[-1] * jnp.log(squares + _FINEST**2) - 4 * jnp.log(sd).sum(axis=-1)

    total = logsumexp(jax.vmap(closeness)(modes.point, sd), axis=0)
    return closeness(modes.point[:, None], sd[:, None]) - total


def integrals(integrand: Integrand, rules: list[tuple[Any, Any]]) -> Any:
    """(rules, n), from each rule's points and log weights."""
    terms = _terms(integrand, *(jnp.concatenate(parts) for parts in zip(*rules, strict=True)))
    ends = np.cumsum([len(points) for points, _ in rules])
    return jnp.stack([logsumexp(part, axis=0) for part in jnp.split(terms, ends[:-1])])


def _terms(integrand: Integrand, points: Any, log_weights: Any) -> Any:
    """Far nodes may overflow. They have no mass, and arguments are checked at the starts."""
    terms = jax.vmap(integrand, (0, None))(points, 1.0) + log_weights
    return jnp.where(terms < math.inf, terms, -jnp.inf)


def safe_nodes(integrand: Integrand, points: Any, log_weights: Any, mode: Any) -> tuple[Any, Any]:
    """The rule without its massless nodes, whose derivatives may be NaN."""
    terms = _terms(integrand, points, log_weights)
    kept = terms >= terms.max(axis=0) - 3 * _NEGLIGIBLE
    return jnp.where(kept[..., None], points, mode), jnp.where(kept, log_weights, -jnp.inf)

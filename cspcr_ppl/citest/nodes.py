"""Points (X, V) given each row's Z, over which working-law averages are taken."""

from dataclasses import dataclass

import numpy as np

from cspcr_ppl.data.schema import Schema
from cspcr_ppl.models.factor import Factor
from cspcr_ppl.stats.laws import Law
from cspcr_ppl.stats.tuning import N_DRAWS

_MOST_ENUMERATED = 32


@dataclass(frozen=True)
class Nodes:
    """x and v (D, n, columns), and weights (D, n) that sum to 1 for each row."""

    x: np.ndarray
    v: np.ndarray
    weight: np.ndarray

    def average(self, values: np.ndarray) -> np.ndarray:
        return np.einsum("dn,dn...->n...", self.weight, values)


def x_nodes(law: Law, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """X (G, H, n, columns) and weights (G, H, n): its values if few, or mirrored pairs of draws."""
    table = law.finite()
    if table is not None and len(table.values) <= _MOST_ENUMERATED:
        weight = table.probs.T[:, None]
        return np.broadcast_to(table.values[:, None, None], weight.shape)[..., None], weight
    draws = law.draw(rng, N_DRAWS, balanced=True)
    if draws.shape[-1] == 1:
        draws = np.sort(draws, axis=0)
    else:
        draws = np.take_along_axis(draws, draws[..., :1].argsort(axis=0), axis=0)
    x = np.stack([draws[: N_DRAWS // 2], draws[: N_DRAWS // 2 - 1 : -1]])
    return x, np.full(x.shape[:-1], 1 / N_DRAWS)


def draw_nodes(x_law: Law, v: Factor | None, z: np.ndarray, rng: np.random.Generator) -> Nodes:
    """Nodes whose weighted average of any function is unbiased for its mean given Z.

    Low and high values of X share V's noise. The test looks at their contrast, from which that
    noise then cancels.
    """
    x, weight = x_nodes(x_law, rng)
    values = np.empty((*weight.shape, 0))
    if v is not None:
        law = v.given(z, x)
        table = law.finite()
        if table is not None and len(table.values) * weight[..., 0].size <= 2 * _MOST_ENUMERATED:
            weight = weight * np.moveaxis(table.probs, -1, 0)
            values = np.broadcast_to(table.values.reshape(-1, 1, 1, 1, 1), (*weight.shape, 1))
        else:
            size = x.shape[1] if x.shape[1] > 1 else 2 * max(1, N_DRAWS // (2 * len(x)))
            values = law.draw(rng, size, balanced=True)
            weight = weight * x.shape[1] / size
    shape, count = values.shape[:-1], int(np.prod(values.shape[:-2]))
    x = np.broadcast_to(x, (*shape, x.shape[-1])).reshape(count, len(z), -1)
    weight = np.broadcast_to(weight, shape).reshape(count, len(z))
    return Nodes(x, values.reshape(count, len(z), values.shape[-1]), weight)


def regressors(schema: Schema, x: np.ndarray, v: np.ndarray) -> np.ndarray:
    """X and V as the learner sees them."""
    return np.concatenate([schema.x.design(x), schema.v.design(v)], axis=-1)


def regressor_names(schema: Schema) -> list[str] | None:
    """The names of a learner's columns, X's and V's and then Z's, if the data has any names."""
    blocks = [schema[role] for role in "xvz" if len(schema[role])]
    names = [name for block in blocks for name in block.design_names]
    usable = any(block.named for block in blocks) and len(set(names)) == len(names)
    return names if usable else None

"""What the weights look like, and how much of the working law they cannot reach."""

from dataclasses import dataclass, field

import numpy as np

from cspcr_ppl.data.data import Data
from cspcr_ppl.diagnostics.arviz_bridge import pareto_k
from cspcr_ppl.runtime.arrays import row_chunks, spread_rows
from cspcr_ppl.runtime.deferred import Deferred

_CURVE = np.linspace(0, 1, 40)


@dataclass(frozen=True)
class InfluentialRow:
    """`row` is a place in the Data, or a frame's label. `share` is of the statistic's variance."""

    row: int
    weight: float
    share: float


@dataclass(frozen=True)
class Weights:
    """`mean` should be 1. Where Z's factor may be any function, it is taken relative to that."""

    n_rows: int
    n_zero: int
    ess: float
    ess_without_z: float
    # It is computed on first use, because importing ArviZ takes longer than most tests.
    tail_shape: Deferred[float | None] = field(metadata={"name": "pareto_k"})
    largest: float
    mean: float
    mean_error: float
    factor_shares: dict[str, float]
    influential: list[InfluentialRow]
    concentration: list[list[float]]  # the heaviest rows' number, and their share of the weight

    @property
    def pareto_k(self) -> float | None:
        return self.tail_shape.get()


@dataclass(frozen=True)
class Overlap:
    """Shares of the working law that lie where the source expects less than one row."""

    unseen: float
    unseen_without_z: float


@dataclass(frozen=True)
class Balance:
    """A column's mean in the source minus that in the target, in pooled sd.

    `before` compares the populations as they are. `after` compares the weighted source with the
    tilted target, which is what the test looks at.
    """

    column: str
    before: float
    after: float


def effective_size(weights: np.ndarray) -> float:
    scaled = weights / weights.max()
    return float(scaled.sum() ** 2 / (scaled @ scaled))


def describe_weights(
    log_parts: dict[str, np.ndarray], baseline: np.ndarray, influence: np.ndarray
) -> Weights:
    """`log_parts` are the log weights by factor. `baseline` has the mean that weights should."""
    n = len(influence)
    logs = sum(log_parts.values(), np.zeros(n))
    weights, alive = np.exp(logs), logs > -np.inf
    rest = sum(
        (part[alive] for role, part in log_parts.items() if role != "z"), np.zeros(alive.sum())
    )
    mean = weights.sum() / baseline.sum()
    top = np.argpartition(influence, -5)[-5:]
    total = influence.sum() or 1.0
    counts = np.array(sorted(set((n**_CURVE + 0.5).astype(int).tolist())))
    shares = np.cumsum(np.sort(weights)[::-1])[counts - 1] / weights.sum()
    return Weights(
        n_rows=n,
        n_zero=int(n - alive.sum()),
        ess=effective_size(weights),
        ess_without_z=effective_size(np.exp(rest - rest.max())),
        tail_shape=Deferred(lambda: pareto_k(logs)),
        largest=float(weights.max() / weights.mean()),
        mean=float(mean),
        mean_error=float(np.linalg.norm(weights - mean * baseline) / baseline.sum()),
        factor_shares=_factor_shares({role: part[alive] for role, part in log_parts.items()}),
        influential=[
            InfluentialRow(int(row), float(weights[row]), float(influence[row] / total))
            for row in top[np.argsort(-influence[top])]
        ],
        concentration=[counts.tolist(), shares.tolist()],
    )


def _factor_shares(log_parts: dict[str, np.ndarray]) -> dict[str, float]:
    """Each factor's covariance with the log weight, over that weight's variance. They sum to 1."""
    total = sum(log_parts.values(), np.zeros(1))
    total = total - total.mean()
    spread = float(total @ total)
    return {
        k: float(part @ total) / spread if spread > 1e-18 else 0.0 for k, part in log_parts.items()
    }


def overlap_of(log_parts: dict[str, np.ndarray], n: int) -> Overlap:
    """`log_parts` are the log weights of working-law draws, by factor."""
    rest = np.sum([part for role, part in log_parts.items() if role != "z"], axis=0)
    return Overlap(_unseen_share(rest + log_parts.get("z", 0), n), _unseen_share(rest, n))


def _unseen_share(log_weights: np.ndarray, n: int) -> float:
    """From the log weights of working-law draws, the mass beyond the reach of n source rows.

    A draw of weight w stands for n / w source rows, over the number of draws. Counting from the
    heaviest draw, this is the mass passed before one source row is expected.
    """
    with np.errstate(over="ignore"):
        expected = np.cumsum(np.exp(np.sort(-log_weights))) * n / len(log_weights)
    return float(np.searchsorted(expected, 1.0) / len(log_weights))


def outside_range(source: Data, target: Data) -> tuple[str, float]:
    """The column of Z or X in which most of one population lies outside the other's range."""
    names, shares = [*source.schema.z.names, *source.schema.x.names], []
    # By chance alone, about two in as many units as the other has lie outside its range.
    counts = [_count_units(rows) for rows in (source, target)]
    for role in "zx":
        first, second = (
            rows.codes[role][spread_rows(len(rows), 20_000)] for rows in (source, target)
        )
        beyond = [
            ((rows < other.min(axis=0)) | (rows > other.max(axis=0))).mean(axis=0) - 2 / count
            for rows, other, count in ((first, second, counts[1]), (second, first, counts[0]))
        ]
        ordered = [column.levels is None for column in source.schema[role].columns]
        shares.extend(np.maximum(np.maximum(*beyond), 0) * ordered)
    return names[int(np.argmax(shares))], float(max(shares))


def _count_units(rows: Data) -> int:
    clusters = rows.sampling.cluster
    return min(len(rows) if clusters is None else len(np.unique(clusters.codes)), 20_000)


def balance(
    data: Data, weights: np.ndarray, target: Data, working: Data, mass: np.ndarray | None = None
) -> list[Balance]:
    """Compare each column, and X times V. `working` rows with `mass` are the tilted target."""
    schema = data.schema
    x_names, v_names = schema.x.design_names, schema.v.design_names
    names = [*schema.z.design_names, *x_names, *v_names]
    names += [f"{x} × {v}" for x in x_names[:3] for v in v_names]

    def blocks(rows: Data) -> tuple[np.ndarray, ...]:
        return rows.z, schema.x.design(rows.codes["x"]), schema.v.design(rows.codes["v"])

    centres = [block.mean(axis=0) for block in blocks(target)]

    def mean_and_variance(rows: Data, weights: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        shares = np.ones(len(rows)) if weights is None else weights
        sums = np.zeros((2, len(names)))
        for some in row_chunks(len(rows)):
            z, x, v = (
                block - centre for block, centre in zip(blocks(rows[some]), centres, strict=True)
            )
            values = np.hstack([z, x, v, (x[:, :3, None] * v[:, None]).reshape(len(x), -1)])
            sums += shares[some] @ values, shares[some] @ values**2
        mean, square = sums / shares.sum()
        return mean, np.maximum(square - mean**2, 0)

    (first, first_variance), (second, second_variance) = (
        mean_and_variance(rows, rows.sampling.row_weights) for rows in (data, target)
    )
    sd = np.sqrt((first_variance + second_variance) / 2)
    sd[sd == 0] = 1
    after = mean_and_variance(data, weights)[0] - mean_and_variance(working, mass)[0]
    lines = zip(names, ((first - second) / sd).tolist(), (after / sd).tolist(), strict=True)
    return [Balance(*line) for line in lines]

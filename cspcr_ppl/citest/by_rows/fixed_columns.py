"""What the models and the user add to the regressions: fitted values, formulas and a learner."""

from dataclasses import dataclass

import numpy as np

from cspcr_ppl.citest.by_rows.pooled import Pooled
from cspcr_ppl.citest.nodes import regressor_names, regressors
from cspcr_ppl.citest.options import Options
from cspcr_ppl.citest.setting import Setting
from cspcr_ppl.learners.crossfit import cross_fit
from cspcr_ppl.learners.formulas import TermChoice, evaluate_formula
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.arrays import row_chunks
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.seeds import Stream, stream
from cspcr_ppl.stats.tuning import N_FOLDS

Columns = list[tuple[np.ndarray, set[str]]]  # values, and the names that they are made from


@dataclass(frozen=True)
class FixedColumns:
    """Columns (all rows, k) that go into the regressions unsearched."""

    of_z: np.ndarray
    others: np.ndarray


def fixed_columns(pooled: Pooled, setting: Setting, options: Options, seed: int) -> FixedColumns:
    columns = [(_fitted_x(pooled, setting), set[str]()), *formula_columns(pooled, options.terms)]
    if options.learner is not None:
        learned = _learned(pooled, setting, options, seed)[:, None]
        columns.append((learned, set(pooled.data.schema.x.names)))
    return sort_columns(pooled, columns)


def formula_columns(pooled: Pooled, terms: TermChoice) -> Columns:
    columns: Columns = []
    for formula in terms.formulas:
        columns += evaluate_formula(formula, pooled.frame)
        if not pooled.has_x and any(
            names & set(pooled.data.schema.x.names) for _, names in columns
        ):
            raise InputError(
                f"With assume='surrogacy', no term may involve X, but {formula!r} does."
            )
        width = sum(values.shape[1] for values, _ in columns)
        limits.check_limit(
            "The number of columns in all terms", width, limits.MAX_Z_COLUMNS, "Give fewer."
        )
    return columns


def sort_columns(pooled: Pooled, columns: Columns) -> FixedColumns:
    of_z, others = [np.empty((len(pooled.data), 0))], [np.empty((len(pooled.data), 0))]
    for values, names in columns:
        (of_z if names <= set(pooled.data.schema.z.names) else others).append(values)
    return FixedColumns(np.hstack(of_z), np.hstack(others))


def _fitted_x(pooled: Pooled, setting: Setting) -> np.ndarray:
    """X's mean given Z under the target's model, which knows its link."""
    assert setting.target is not None
    # Fitted to a few clusters it would follow their own X, at a cost that no variance would see.
    if pooled.dictionary.coarse[pooled.x].any():
        return np.empty((len(pooled.data), 0))
    factor, blocks = setting.target.factors["x"], []
    for rows in row_chunks(len(pooled.data), 65_536):
        law = factor.given(pooled.data.z[rows])
        table, centre = law.finite(), law.centre()
        if centre is None or not pooled.z.size:
            return np.empty((len(pooled.data), 0))
        blocks.append(
            table.probs[:, 1:] if table and pooled.trends.shape[1] > 1 else centre[:, None]
        )
    values = np.vstack(blocks)
    return values.clip(values[pooled.target].min(axis=0), values[pooled.target].max(axis=0))


def _learned(pooled: Pooled, setting: Setting, options: Options, seed: int) -> np.ndarray:
    """The learner's predictions, each from a fit that never saw the row's Y."""
    data, y, total = pooled.data, setting.data.y, np.zeros(len(pooled.data))
    assert y is not None
    z, others = data.z, regressors(data.schema, data.codes["x"], data.codes["v"])
    own = None if pooled.clusters is None else pooled.clusters.numbers[pooled.source]
    for repeat in range(options.repeats):
        rng, names = stream(seed, Stream.LEARNER, repeat), regressor_names(data.schema)
        fitted = cross_fit(
            z[pooled.source], others[pooled.source], y, options.learner, rng, names, own
        )
        folds = np.r_[fitted.folds, rng.permutation(len(pooled.target_rows)) % N_FOLDS]
        if pooled.clusters is not None:  # The target's part of a cluster goes with the source's.
            by_cluster = rng.permutation(pooled.clusters.count) % N_FOLDS
            by_cluster[own] = fitted.folds
            folds = by_cluster[pooled.clusters.numbers]
        total += fitted.predict(z, others[None], folds).mean[0]
    return total / options.repeats

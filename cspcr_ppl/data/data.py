"""`Data`: the rows of one population, checked once."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cspcr_ppl.data.encoding import as_series, encode
from cspcr_ppl.data.frames import as_frame, as_pandas
from cspcr_ppl.data.gaps import SUFFIX, mark_gaps
from cspcr_ppl.data.labelled import restore_numbers
from cspcr_ppl.data.sampling import Sampling, number_clusters, read_sampling
from cspcr_ppl.data.schema import Block, Column, Schema
from cspcr_ppl.runtime.arrays import one_after_another
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.spelling import find_column

Names = str | Sequence[str] | None


class Data:
    """The rows of one population. Immutable.

    Parameters
    ----------
    x : array, Series, DataFrame or dict of columns
        The treatment. Several columns are tested together.
    z, v : array, DataFrame or dict of columns, optional
        The confounders and the surrogates.
    y : array or Series, optional
        The outcome: continuous, binary, a count or ordered categories. A target needs none.
    cluster : array or Series, optional
        A label that dependent rows share, such as a school. Equal labels in the source and the
        target are one cluster.
    row_weights : array or Series, optional
        Survey weights, on any scale. The null and the effect are then the weighted target's.
    event : array or Series, optional
        Makes `y` a follow-up time: 1 where it ended in the event, and 0 where it was censored.
    horizon : float, optional
        With `event`, the time up to which mean survival is compared. By default, the time that a
        fifth of the rows reach.
    missing : {"raise", "indicate"}
        With "indicate", a gap in a number of Z or V becomes 0, and a column such as "age missing"
        is added after that role's own. A gap among categories becomes one more category.

    Attributes
    ----------
    x, y : (n,) arrays
        Categories are coded 0, 1, … in sorted order, or in a pandas Categorical's order. With
        several columns, `x` is (n, k).
    z : (n, p) array
        What models receive: a text column becomes an indicator for each category but the first.
    v : (n,) or (n, d) array, or None
        A vector if there is one surrogate. Categories are coded as in `x`.
    z_names : list of str
        The name of each column of `z`.

    Raises
    ------
    InputError
        If a value is missing or infinite, the roles differ in length, a time or weight is
        negative, an event is not yes or no, or there is only one cluster.

    Notes
    -----
    Rows are matched by position. `len(data)` counts them, and `data[rows]` picks some by a slice,
    a mask or an array of positions.

    Examples
    --------
    >>> data = Data(x=[True, False, True], z={"age": [31, 45, 52], "site": ["b", "a", "c"]})
    >>> data.z_names
    ['age', 'site=b', 'site=c']
    """

    schema: Schema
    codes: dict[str, np.ndarray]
    outcome: Column | None
    sampling = Sampling()

    def __init__(
        self,
        *,
        x: Any,
        z: Any = None,
        v: Any = None,
        y: Any = None,
        cluster: Any = None,
        row_weights: Any = None,
        event: Any = None,
        horizon: float | None = None,
        missing: str = "raise",
    ) -> None:
        if x is None:
            raise InputError("x must be given: it is the variable under test.")
        given = {"x": x, "z": z, "v": v, "y": y}
        sampled = {"cluster": cluster, "row_weights": row_weights, "event": event}
        _check_indexes(given | sampled)
        given, sampled = ({k: as_pandas(part[k]) for k in part} for part in (given, sampled))
        if missing not in ("raise", "indicate"):
            raise InputError(f"missing must be 'raise' or 'indicate' in Data, got {missing!r}.")
        gaps: dict[str, np.ndarray] = {}
        for role in "zv" if missing == "indicate" else "":
            given[role], marked = _with_gaps_marked(given[role], role)
            gaps |= marked
        blocks, codes = {}, {}
        for role, values in given.items():
            if values is not None:
                block, block_codes = encode(values, role)
                if block.columns:
                    blocks[role], codes[role] = block, block_codes
        lengths = {role: len(array) for role, array in codes.items()}
        if len(set(lengths.values())) > 1:
            raise InputError(f"x, z, v and y must have the same length, got rows {lengths}.")
        if lengths["x"] == 0:
            raise InputError("The data has no rows.")
        sampling = replace(read_sampling(sampled, horizon, given["y"]), gaps=gaps)
        for role in sampling.names:
            if (count := len(getattr(sampling, role))) != lengths["x"]:
                raise InputError(f"{role} must have x's {lengths['x']} rows, got {count}.")
        outcome = blocks.pop("y").columns[0] if "y" in blocks else None
        if outcome is not None and outcome.nominal:
            raise InputError(
                f"Y must be continuous, binary, a count or ordered, but {outcome.name!r} has "
                f"{len(outcome.levels or ())} unordered categories. Order them, give "
                "detect='any' to shifted_ci_test, or test one "
                "against the rest. If a file's codes give their order, say so with "
                f"families={{{outcome.name!r}: 'ordinal'}} or --family."
            )
        _fill(self, Schema(**blocks), codes, outcome, sampling)

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        x: str | Sequence[str],
        z: Names = None,
        v: Names = None,
        y: str | None = None,
        cluster: str | None = None,
        row_weights: str | None = None,
        event: str | None = None,
        horizon: float | None = None,
        missing: str = "raise",
    ) -> "Data":
        """Take each role's columns from a DataFrame, by name.

        A name also matches a column that differs from it only in case or spaces.

        Parameters
        ----------
        frame : DataFrame
            One population's rows, as a pandas, polars or Arrow table.
        x : str or sequence of str
            The column of the treatment, or several to test together.
        z, v : str or sequence of str, optional
            The columns of the confounders and of the surrogates.
        y : str, optional
            The column of the outcome.
        cluster, row_weights, event : str, optional
            The columns of the clusters, the survey weights and the events.
        horizon, missing
            As in `Data`.

        Returns
        -------
        Data
            The rows in the frame's order, with the frame's column names.

        Examples
        --------
        >>> frame = pd.DataFrame({"dose": [0, 1, 1], "age": [31, 45, 52]})
        >>> Data.from_frame(frame, x="dose", z="age")
        Data(3 rows; columns z: 1, v: 0, x: 1)
        """
        frame = as_frame(frame)
        labels = resolve_roles(frame, {"x": x, "z": z, "v": v, "y": y})
        blocks = {role: frame[names] for role, names in labels.items() if names}
        sampled = {"cluster": cluster, "row_weights": row_weights, "event": event}
        for role, name in sampled.items():
            blocks[role] = None if name is None else frame[find_column(frame, name)]
        return cls(**{"x": None} | blocks, horizon=horizon, missing=missing)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("Data is immutable; build a new one.")

    def __len__(self) -> int:
        return len(self.codes["x"])

    def __repr__(self) -> str:
        widths = ", ".join(f"{role}: {codes.shape[1]}" for role, codes in self.codes.items())
        return f"Data({len(self)} rows; columns {widths})"

    def __getitem__(self, rows: Any) -> "Data":
        """The rows picked by a slice, a mask or an array of positions."""
        if isinstance(rows, slice) and rows.indices(len(self)) == (0, len(self), 1):
            return self
        is_mask = isinstance(rows, np.ndarray) and rows.dtype == bool and rows.shape == (len(self),)
        if is_mask and rows.all():
            return self
        rows = [rows] if isinstance(rows, int | np.integer) else rows
        codes = {role: array[rows] for role, array in self.codes.items()}
        return from_codes(self.schema, codes, self.outcome, self.sampling[rows])

    @cached_property
    def x(self) -> np.ndarray:
        codes = self.codes["x"]
        return codes[:, 0] if codes.shape[1] == 1 else codes

    @cached_property
    def z(self) -> np.ndarray:
        return self.schema.z.design(self.codes["z"])

    @property
    def z_names(self) -> list[str]:
        """The name of each column of `z`."""
        return list(self.schema.z.design_names)

    @property
    def v(self) -> np.ndarray | None:
        codes = self.codes["v"]
        if codes.shape[1] == 0:
            return None
        return codes[:, 0] if codes.shape[1] == 1 else codes

    @property
    def y(self) -> np.ndarray | None:
        return self.codes["y"][:, 0] if "y" in self.codes else None


def from_codes(
    schema: Schema,
    codes: dict[str, np.ndarray],
    outcome: Column | None = None,
    sampling: Sampling = Data.sampling,
) -> Data:
    """Wrap codes that are already checked."""
    data = object.__new__(Data)
    _fill(data, schema, codes, outcome, sampling)
    return data


def by_x_column(data: Data) -> list[Data]:
    """The rows once for each column of X, with that column as their only one."""
    if len(data.schema.x) <= 1:
        return [data]
    return [
        from_codes(
            replace(data.schema, x=Block((column,))),
            data.codes | {"x": data.codes["x"][:, [k]]},
            data.outcome,
            data.sampling,
        )
        for k, column in enumerate(data.schema.x.columns)
    ]


def without_x(rows: Data) -> Data:
    codes = rows.codes | {"x": np.empty((len(rows), 0))}
    return from_codes(replace(rows.schema, x=Block()), codes, rows.outcome, rows.sampling)


def stacked(*tables: Data) -> Data:
    """The covariates of all the rows, which have the same columns."""
    codes = {role: one_after_another([rows.codes[role] for rows in tables]) for role in "zxv"}
    return from_codes(tables[0].schema, codes)


def check_one_x(data: Data, what: str) -> None:
    """Refuse an X of several columns for `what`, which takes only one."""
    if len(data.schema.x) > 1:
        raise InputError(
            f"{what} takes one column of X, got {list(data.schema.x.names)}. Use the default "
            "test for a joint one. To test one column, put the others in Z."
        )


def cluster_numbers(*tables: Data) -> np.ndarray | None:
    """The clusters of all the tables' rows in one numbering, or None if none has any."""
    return number_clusters(*((rows.sampling, len(rows)) for rows in tables))


def with_sampling(data: Data, sampling: Sampling) -> Data:
    """The same rows under another account of how they were sampled."""
    return from_codes(data.schema, data.codes, data.outcome, sampling)


def _with_gaps_marked(values: Any, role: str) -> tuple[Any, dict[str, np.ndarray]]:
    """Gaps become 0 and not a median, so that both populations fill them alike."""
    if values is None:
        return None, {}
    if isinstance(values, Mapping):
        frame = pd.DataFrame({k: as_series(v, str(k)).array for k, v in values.items()})
    else:
        frame = pd.DataFrame(values).infer_objects()
        if getattr(values, "name", None) is None and not isinstance(values, pd.DataFrame):
            frame.columns = list(Block.unnamed(role, frame.shape[1]).names)
    gaps = {str(name): marks.to_numpy() for name, marks in frame.isna().items() if marks.any()}
    if not gaps:
        return values, {}
    return mark_gaps(frame.apply(restore_numbers, notes=[]), lambda _: 0.0), gaps


def _fill(
    data: Data,
    schema: Schema,
    codes: dict[str, np.ndarray],
    outcome: Column | None,
    sampling: Sampling,
) -> None:
    """Set the fields of a new `Data`, which refuses plain assignment."""
    empty = np.empty((len(codes["x"]), 0))
    codes = {"z": empty, "v": empty, **codes}
    for array in codes.values():
        array.flags.writeable = False
    vars(data).update(schema=schema, codes=codes, outcome=outcome, sampling=sampling)


def resolve_roles(
    frame: pd.DataFrame, roles: dict[str, Names], table: str = "the table"
) -> dict[str, list[Any]]:
    """Each role's column labels in `frame`. No column may serve twice."""
    labels: dict[str, list[Any]] = {}
    owners: dict[Any, str] = {}
    for role, names in roles.items():
        labels[role] = [find_column(frame, name, table=table) for name in _as_list(names)]
        for label in labels[role]:
            if label in owners:
                raise InputError(
                    f"Column {label!r} is given twice, as {owners[label].upper()} and as "
                    f"{role.upper()}. Give each column one role."
                )
            owners[label] = role
    return labels


def _as_list(names: Names) -> list[Any]:
    if names is None:
        return []
    return [names] if np.isscalar(names) else list(names)


def aligned(data: Data, schema: Schema) -> Data:
    """`data` in the column order and category codes of `schema`, which a model was fitted with."""
    if data.schema == schema:
        return data
    if not len(schema.v):  # A model without V accepts any columns of V.
        schema = replace(schema, v=data.schema.v)
    codes = {k: recoded(data.codes[k], data.schema[k], schema[k], k) for k in "zxv"}
    return from_codes(schema, data.codes | codes, data.outcome, data.sampling)


def recoded(codes: np.ndarray, given: Block, wanted: Block, role: str) -> np.ndarray:
    """Codes of the columns `given`, in the column order and category codes of `wanted`."""
    if given.columns == wanted.columns:
        return codes
    # Rows without gaps in a column have no indicator for it, which would be all zeros.
    unmarked = [c for c in wanted.columns if c.name not in given.names]
    if unmarked and all(c.name.removesuffix(SUFFIX) in given.names for c in unmarked):
        given = replace(given, columns=(*given.columns, *unmarked))
        codes = np.concatenate([codes, np.zeros((len(codes), len(unmarked)))], axis=1)
    wanted.check_same_columns(given, role)
    result = given.translate(codes, wanted)
    if np.isnan(result).any():
        row, k = np.argwhere(np.isnan(result))[0]
        place = given.names.index(wanted.names[k])
        raise InputError(
            f"Column {wanted.names[k]!r} has the category "
            f"{given.columns[place].show(codes[row, place])} in row {row}, which the source or "
            "the model's own data lacks. Merge that category or drop its rows."
        )
    return result


def _check_indexes(given: dict[str, Any]) -> None:
    """Rows are matched by position, so pandas objects in different orders are a mistake."""
    indexes = {k: v.index for k, v in given.items() if isinstance(v, pd.Series | pd.DataFrame)}
    first = next(iter(indexes), "")
    for role, index in indexes.items():
        if not index.equals(indexes[first]) and set(index) == set(indexes[first]):
            raise InputError(
                f"{first} and {role} have the same row labels in different orders. Sort them "
                "alike, or pass arrays to match rows by position."
            )

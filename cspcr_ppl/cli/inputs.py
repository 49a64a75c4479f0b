"""Turn a command's files and options into arguments for `shifted_ci_test` or `screen`."""

import contextlib
import re
import runpy
import sys
from pathlib import Path
from typing import Any

import pandas as pd

from cspcr_ppl.cli.common import names
from cspcr_ppl.data.cleaning import clean_column, match_value
from cspcr_ppl.data.data import resolve_roles
from cspcr_ppl.data.missing import MissingCodes, NaValues
from cspcr_ppl.models.model import CovariateModel
from cspcr_ppl.runtime.columns import value_labels
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.spelling import find_column, fold
from cspcr_ppl.tables.reading import read_table

_FACTOR_NAMES = {"z": ("z", "confounders"), "x": ("x", "treatment"), "v": ("v", "surrogate")}


def read_populations(
    tables: list[Path],
    form: dict[str, Any],
    named: dict[str, Any],
    population: str | None,
    target: str | None,
    na: list[str] | None,
) -> tuple[list[pd.DataFrame], dict[str, Any]]:
    """The source and the target, and the arguments that name their columns and missing values.

    `named` has the options that name columns. Its "x" is a list for a screen.
    """
    x = named["x"] if isinstance(named["x"], list) else [named["x"]]
    others = [named["y"], population, *names(named["z"]), *names(named["v"])]
    ids = id_columns(named["cluster"], [*x, *names(x), *others])
    frames = [read_table(path, **form, text_columns=ids) for path in tables]
    arguments = named | {k: column_names(named[k], frames[0]) for k in ("z", "v", "categorical")}
    if isinstance(named["x"], list):
        taken = [*others, *(named[role] for role in ("cluster", "row_weights", "event"))]
        arguments["x"] = _matching(column_names(x, frames[0]), frames[0], taken)
    arguments["na_values"] = read_na_values(na, frames)
    if population is not None and target is not None:
        roles = {role: arguments[role] for role in "xyzv"}
        frames = split_populations(frames[0], population, target, roles, arguments["na_values"])
    return frames, arguments


def _matching(patterns: list[str], frame: pd.DataFrame, taken: list[str | None]) -> list[str]:
    """The names, with each pattern replaced by the columns that it matches and that are free."""
    free = {fold(label): str(label) for label in frame.columns}
    free = {key: label for key, label in free.items() if key not in map(fold, filter(None, taken))}
    columns = []
    for pattern in patterns:
        if "*" not in pattern or fold(pattern) in free:
            columns.append(free.get(fold(pattern), pattern))
            continue
        shape = re.compile(".*".join(map(re.escape, fold(pattern).split("*"))))
        if not (matches := [label for key, label in free.items() if shape.fullmatch(key)]):
            raise InputError(f"--x {pattern!r} matches no column that has no other role.")
        columns += matches
    return list(dict.fromkeys(columns))


def column_names(values: list[str] | None, frame: pd.DataFrame) -> list[str]:
    """Split each option at commas, unless the whole of it names a column."""
    whole = {str(label).casefold() for label in frame.columns}
    split = [[text] if text.strip().casefold() in whole else names([text]) for text in values or ()]
    return [name for part in split for name in part]


def id_columns(cluster: str | None, others: list[str | None]) -> list[str]:
    """The cluster's column, unless it has another role. As numbers, long IDs would merge."""
    return [] if cluster is None or fold(cluster) in map(fold, others) else [cluster]


def split_populations(
    frame: pd.DataFrame, population: str, target: str, roles: dict[str, Any], na_values: NaValues
) -> list[pd.DataFrame]:
    """The source's rows and the target's. The source's frame carries the notes."""
    resolve_roles(frame, roles | {"population": [population]})  # No column may have two roles.
    label = find_column(frame, population)
    groups = clean_column(MissingCodes(na_values, [frame]).column(frame, label))
    # A labelled population may be named by its code, unless that is also one of the labels.
    labels = value_labels(frame, label)
    if frame[label].dtype == "category" and target not in labels.values():
        target = labels.get(target, target)
    in_target, unknown = match_value(groups, target), groups.isna().to_numpy()
    source_rows, target_rows = frame[~in_target & ~unknown], frame[in_target]
    notes = [*frame.attrs.get("notes", []), *groups.attrs.get("notes", [])]
    others = sorted(map(str, groups[~in_target & ~unknown].unique()))
    if len(others) > 1:
        shown = ", ".join(map(repr, others[:6])) + (", …" if len(others) > 6 else "")
        notes.append(f"The source pools {len(others)} values of {population!r}: {shown}.")
    if unknown.any():
        notes.append(f"Left out {unknown.sum()} of {len(frame)} rows for a missing {population!r}.")
    source_rows.attrs, target_rows.attrs = (frame.attrs | {"notes": n} for n in (notes, []))
    return [source_rows, target_rows]


def read_na_values(given: list[str] | None, frames: list[pd.DataFrame]) -> NaValues:
    """The codes for missing values, from options such as `-999,-9` and `age=99`."""
    everywhere = names([text for text in given or () if "=" not in text])
    parts = [text.rpartition("=") for text in given or () if "=" in text]
    if not parts:
        return everywhere
    by_column = {label: everywhere for frame in frames for label in frame.columns}
    for column, _, codes in parts:
        by_column[column] = by_column.get(column, []) + names([codes])
    return by_column


def read_families(pairs: list[str]) -> dict[str, str]:
    """Each column's family, from options such as `stay=count`."""
    for pair in pairs:
        if "=" not in pair:
            raise InputError(f"--family must look like COLUMN=count, got {pair!r}.")
    return {pair.rpartition("=")[0]: pair.rpartition("=")[2] for pair in pairs}


def load_models(path: Path) -> dict[str, Any]:
    """The file defines `source` and `target`, or one `model`, or the factors' functions."""
    if not path.is_file():
        raise InputError(f"The models file {path} does not exist.")
    try:
        with contextlib.redirect_stdout(sys.stderr):  # Standard output is for the result.
            defined = runpy.run_path(str(path))
    except Exception as error:
        raise InputError(f"Running {path} failed: {type(error).__name__}: {error}") from error
    factors = {
        role: defined[name]
        for role, options in _FACTOR_NAMES.items()
        for name in options
        if callable(defined.get(name))
    }
    shared = defined.get("model", CovariateModel(**factors) if "x" in factors else None)
    models = {f"{name}_model": defined.get(name, shared) for name in ("source", "target")}
    if not all(isinstance(model, CovariateModel) for model in models.values()):
        raise InputError(
            f"{path} must define CovariateModels named `source` and `target`, or one `model`, "
            "or NumPyro functions named `treatment` and `surrogate`."
        )
    return models

"""Posteriors that users supply: a dict, a NumPyro MCMC object, or an ArviZ object."""

import json
import re
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from cspcr_ppl.data.schema import Block, Column, Schema
from cspcr_ppl.models.posterior import FitReport, Parameters, Posterior, Shapes, shaped_posterior
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.errors import ModelError

ATTRIBUTE = "cspcr_ppl"
_VERSION = 2


@dataclass(frozen=True)
class Origin:
    """The columns that a model was fitted with, and the categories that its rows showed."""

    schema: Schema
    seen: dict[str, list[str]]


@dataclass(frozen=True, eq=False)
class Supplied:
    """Values whose axes can be read only once the model's parameter shapes are known."""

    values: Parameters
    report: FitReport
    origin: Origin | None = None
    population: int | None = None
    _by_shapes: dict[Any, Posterior] = field(default_factory=dict, compare=False)

    def posterior(
        self, shapes: Shapes, role: str, fixed: frozenset[str] = frozenset()
    ) -> Posterior:
        key = tuple(shapes.items()), fixed
        if key not in self._by_shapes:
            renamed = exported_names(shapes).items()
            values = {name: self.values[key] for name, key in renamed if key in self.values}
            shaped = shaped_posterior(values | self.values, shapes, self.report, role)
            self._by_shapes[key] = replace(shaped, fixed=fixed)
        return self._by_shapes[key]


def read_supplied(source: Any, role: str) -> Supplied:
    diverging, attributes = None, {}
    if callable(getattr(source, "get_samples", None)):
        if getattr(source, "last_state", None) is None:
            raise ModelError(f"The MCMC object for {role!r} has not been run.")
        values = source.get_samples(group_by_chain=True)
        diverging = source.get_extra_fields().get("diverging")
    elif hasattr(source, "posterior") or hasattr(source, "data_vars"):
        group = getattr(source, "posterior", source)
        if not hasattr(group, "data_vars"):  # The source is a group with a site named "posterior".
            group = source
        values = {name: _chains_first(array) for name, array in group.data_vars.items()}
        attributes = group.attrs
        diverging = getattr(getattr(source, "sample_stats", None), "diverging", None)
    else:
        values = source
    if not isinstance(values, Mapping):
        raise ModelError(
            f"The posterior for {role!r} must be a dict of draws, an MCMC object or an ArviZ "
            f"object with a posterior group, got {type(source).__name__}."
        )
    arrays = {str(name): _numbers(value, name, role) for name, value in values.items()}
    if ATTRIBUTE in attributes:
        return Supplied(arrays, *_parse(attributes[ATTRIBUTE]))
    divergences = None if diverging is None else int(np.asarray(diverging).sum())
    return Supplied(arrays, FitReport("supplied", divergences=divergences))


def _chains_first(array: Any) -> np.ndarray:
    lead = [name for name in ("chain", "draw", "sample") if name in array.dims]
    return np.asarray(array.transpose(*lead, ...))


def _numbers(value: Any, name: Any, role: str) -> np.ndarray:
    limits.check_limit(
        f"The size of {name!r} in the posterior for {role!r}",
        np.size(value),
        limits.MAX_WORKING_CELLS,
        "Thin the draws, or leave it out if it is not a parameter.",
    )
    array = np.array(value)
    if array.dtype.kind not in "biuf":
        raise ModelError(f"Parameter {name!r} of {role!r} must be numeric, got {value!r}.")
    return array.astype(float) if array.dtype.kind == "f" else array


def exported_names(sites: Collection[str]) -> dict[str, str]:
    """For each site, a name that ArviZ keeps and can save. Most sites keep their own.

    ArviZ drops a variable that is named like an axis, and reads a slash as a path.
    """
    names: dict[str, str] = {}
    for site in sorted(sites):
        owner = re.fullmatch(r"(.*)_dim_\d+", site)
        name = site.replace("/", "|")
        if site in ("chain", "draw") or (owner and owner[1] in sites):
            name += "_"
        while name != site and (name in sites or name in names.values()):
            name += "_"
        names[site] = name
    return names


def describe(report: FitReport, origin: Origin | None, population: int | None) -> str:
    """The attribute that lets an exported posterior be loaded back whole."""
    record = {"version": _VERSION, "report": asdict(report), "origin": origin and asdict(origin)}
    return json.dumps(record | {"population": population})


def _parse(text: str) -> tuple[FitReport, Origin | None, int | None]:
    record = json.loads(text)
    if record["version"] > _VERSION:
        raise ModelError(
            f"This posterior has format version {record['version']}, and this release reads up to "
            f"{_VERSION}. Upgrade cspcr-ppl."
        )
    report, origin = FitReport(**record["report"]), record["origin"]
    population = record["population"] if record["version"] > 1 else None
    if origin is None:
        return report, None, population
    blocks = {role: _block(**block) for role, block in origin["schema"].items()}
    return report, Origin(Schema(**blocks), origin["seen"]), population


def _block(columns: list[dict[str, Any]], named: bool, flat: bool) -> Block:
    read = [Column(c["name"], c["levels"] and tuple(c["levels"]), c["ordered"]) for c in columns]
    return Block(tuple(read), named, flat)

"""Joining a table of phenotypes to genotyped people by sample ID."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cspcr_ppl.genetics.cohort import MIN_SPARE_PEOPLE, Cohort, People
from cspcr_ppl.genetics.names import Names, first_few, locate
from cspcr_ppl.genetics.phenotypes import Phenotypes
from cspcr_ppl.genetics.regression import (
    LeastSquares,
    spline,
)
from cspcr_ppl.learners.dictionary import Dictionary
from cspcr_ppl.learners.selection import select_logistic, select_terms
from cspcr_ppl.learners.terms import evaluate
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.spelling import listing, quoted
from cspcr_ppl.runtime.threads import one_thread
from cspcr_ppl.stats.clusters import Clusters
from cspcr_ppl.stats.projection import Projection

_MAX_CATEGORIES = 200
_MIN_FAMILIES = 20
_PEOPLE_A_TERM = 20  # With fewer, the source's fit stands for V's terms.
_MIN_OFF_MODE = 10  # This many people must differ from the trait's commonest value.


def join(
    table: Phenotypes,
    files: Sequence[Names],
    target_files: Sequence[Names],
    notes: list[str],
    assume: str = "same_outcome",
    keep: Names | None = None,
) -> tuple[Cohort, pd.DataFrame]:
    """Return the cohort, and the people left out with the reason.

    `target_files` is empty if `files` hold both populations.
    """
    groups, in_target, outcome = table.groups, table.in_target, table.y
    surrogates, covariates = table.v, table.z
    source_places = _places(table.people, files, notes)
    target_places = _places(table.people, target_files, notes) if target_files else source_places
    order = np.where(in_target, _file_order(target_places), _file_order(source_places))

    ids = table.people.labels()
    faults = {"no ID": ids == "", f"missing {groups.name}": groups.isna().to_numpy()}
    if keep is not None:
        listed = locate(table.people, keep, notes)
        faults["no place in keep"] = listed < 0
        if len(unknown := np.delete(keep.labels(), listed[listed >= 0])):
            notes.append(
                f"{len(unknown):,} people in keep have no phenotypes: {first_few(unknown)}."
            )
    # The other assumptions need only the source's trait, V and Z.
    faults["no genotypes"] = (order < 0) & (in_target | (assume == "same_outcome"))
    faults[f"missing {outcome.name}"] = outcome.isna().to_numpy() & ~in_target
    faults |= {f"missing {c.name}": c.isna().to_numpy() for c in (*surrogates, *covariates)}
    if table.families is not None:
        faults[f"missing {table.families.name}"] = table.families.isna().to_numpy()
    reasons = np.select(list(faults.values()), list(faults), "")
    unlisted = _unlisted(files, source_places) | _unlisted(target_files, target_places)
    excluded = pd.DataFrame(
        {
            "ID": [*ids[reasons != ""], *unlisted],
            "REASON": [*reasons[reasons != ""], *["no phenotypes"] * len(unlisted)],
        },
        dtype=str,
    )
    for reason, people in excluded.groupby("REASON", sort=False)["ID"]:
        notes.append(f"Left out {len(people):,} with {reason}: {first_few(people)}.")

    kept = np.flatnonzero(reasons == "")
    # The source's people come first, and each population follows its genotype file.
    kept = kept[np.lexsort((order[kept], in_target[kept]))]
    n_source = int((~in_target[kept]).sum())
    if n_source < MIN_SPARE_PEOPLE or n_source == len(kept):
        raise InputError(
            f"A scan needs at least {MIN_SPARE_PEOPLE} usable people in the source and some in "
            f"the target, got {n_source} and {len(kept) - n_source}. {' '.join(notes)}".strip()
        )
    if assume != "nothing" and outcome.iloc[kept[n_source:]].notna().any():
        notes.append(
            f"The target's values of {quoted(outcome.name)} are not used. With assume='nothing' "
            "(--assume nothing) they decide the result."
        )
    strata = _numbers(groups.iloc[kept[:n_source]].astype("category"))
    if strata.shape[1]:
        notes.append(
            f"Adjusted for the source's {strata.shape[1] + 1} groups in {quoted(groups.name)}."
        )
    z_all, v_all = (_standardised(part, kept) for part in (covariates, surrogates))
    basis = np.hstack([v_all[:, :0], *(spline(column, column[:n_source]) for column in v_all.T)])
    basis = _uncorrelated(basis, n_source)
    source, target = kept[:n_source], kept[n_source:]
    families = (
        None if table.families is None else _number_families(table.families.iloc[kept], n_source)
    )
    cohort = Cohort(
        People(
            source,
            source_places[:, source],
            np.c_[z_all[:n_source], strata],
            v_all[:n_source],
            basis[:n_source],
            families and families[:n_source],
        ),
        People(
            target,
            target_places[:, target],
            z_all[n_source:],
            v_all[n_source:],
            basis[n_source:],
            families and families[n_source:],
        ),
        *_outcome(
            outcome.iloc[kept[:n_source]], [] if assume == "nothing" else notes, "the source"
        ),
        assume,
        n_source,
    )
    if assume == "same_outcome":
        _note_absent("source", cohort.source, files, notes)
    _note_absent("target", cohort.target, target_files or files, notes)
    if assume == "nothing":
        cohort = _on_measured(cohort, outcome, getattr(table.families, "name", None), notes)
    _check_fittable(cohort, [column.name for column in surrogates])
    if not cohort.has_v and assume == "same_outcome":
        notes.append(
            "With no V, the scan tests in the source and assumes that the SNPs' effects carry "
            "over; the target decides which SNPs are common enough, and gives its linkage to "
            "the marginal effects."
        )
    return _with_searched_terms(cohort), excluded


def _on_measured(cohort: Cohort, outcome: pd.Series, cluster: Any, notes: list[str]) -> Cohort:
    """With the target's people who have the trait in the source's place.

    Where they are too few to fit all of V's terms, the source's fit of those is one term.
    """
    source, target = cohort.source, cohort.target
    measured = np.flatnonzero(outcome.iloc[target.rows].notna())
    if len(measured) < MIN_SPARE_PEOPLE:
        raise InputError(
            f"assume='nothing' needs {quoted(outcome.name)} in at least {MIN_SPARE_PEOPLE} usable "
            f"people of the target, got {len(measured)}."
        )
    width = target.basis.shape[1]
    if len(measured) < _PEOPLE_A_TERM * width:
        slopes = LeastSquares(source.basis, source.z).slopes(cohort.y)[:width]
        basis = _uncorrelated(np.c_[target.v, target.basis @ slopes], len(target.rows))
        target = replace(target, basis=basis)
    families = target.families and target.families[measured]
    if families:
        _check_families(families, cluster, cohort.label("source"))
    z, v, basis = (values[measured] for values in (target.z, target.v, target.basis))
    people = People(target.rows[measured], target.places[:, measured], z, v, basis, families)
    notes.append(
        f"The target's {len(measured):,} people with {quoted(outcome.name)} decide the result, and "
        "are taken to have been measured at random, given their genotypes, Z and V."
    )
    trait = _outcome(outcome.iloc[people.rows], notes, "the target")
    return Cohort(people, target, *trait, cohort.assume, cohort.n_source)


def _uncorrelated(columns: np.ndarray, n_source: int) -> np.ndarray:
    """With the same span. A spline's pieces are too alike for single precision to tell apart."""
    if not columns.shape[1]:
        return columns
    centred = columns - columns[:n_source].mean(axis=0)
    return centred @ Projection(centred[:n_source]).root * np.sqrt(n_source)


def _number_families(values: pd.Series, n_source: int) -> Clusters | None:
    families = Clusters.numbered(pd.factorize(values)[0])
    assert families is not None
    _check_families(families[:n_source], values.name, "source")
    return families


def _check_families(families: Clusters, column: Any, population: str) -> None:
    if (count := families.effective_count()) < _MIN_FAMILIES:
        raise InputError(
            f"Column {quoted(column)} makes the {population} count for only {count:.0f} families, "
            f"and a scan's small p-values need {_MIN_FAMILIES}. Put large groups in Z instead."
        )


@one_thread
def _with_searched_terms(cohort: Cohort) -> Cohort:
    """With the curves and products of V and Z that Y follows, by the general test's search."""
    source, target, n = cohort.source, cohort.target, len(cohort.y)
    width = target.z.shape[1]
    columns = np.r_[np.c_[source.z[:, :width], source.v], np.c_[target.z, target.v]]
    if not columns.shape[1]:
        return cohort
    search = select_logistic if cohort.binary else select_terms
    response, given = (
        cohort.y if cohort.binary else cohort.y[:, None],
        np.c_[np.ones(n), source.z, source.basis],
    )
    terms = search(Dictionary(columns), np.arange(n), response, given, np.arange(columns.shape[1]))
    terms = terms[: (min(cohort.spare_people().values()) - MIN_SPARE_PEOPLE) // 10]
    of_z = np.array([all(curve.column < width for curve in term) for term in terms], dtype=bool)
    values = evaluate(terms, columns)

    def extended(people: People, own: np.ndarray) -> People:
        z = np.c_[people.z[:, :width], own[:, of_z], people.z[:, width:]]
        basis = np.c_[people.basis, own[:, ~of_z]]
        # Every window copies these as rows, which is quickest in this order.
        return replace(people, z=np.asfortranarray(z), basis=np.asfortranarray(basis))

    return replace(cohort, source=extended(source, values[:n]), target=extended(target, values[n:]))


def _places(people: Names, files: Sequence[Names], notes: list[str]) -> np.ndarray:
    """For each file, each person's position in it, or −1."""
    return np.array([locate(people, file, notes) for file in files], np.int32)


def _file_order(places: np.ndarray) -> np.ndarray:
    """A rank for each person, from the first file that has them, or −1 if none has."""
    first = (places >= 0).argmax(0)
    return first * 2**31 + places[first, np.arange(len(first))]


def _unlisted(files: Sequence[Names], places: np.ndarray) -> dict[str, None]:
    """The names of the genotyped people whom the table lacks, as an ordered set."""
    return {
        name: None
        for file, listed in zip(files, places, strict=False)
        for name in np.delete(file.labels(), listed[listed >= 0]).tolist()
    }


def _note_absent(name: str, people: People, files: Sequence[Names], notes: list[str]) -> None:
    for file, places in zip(files, people.places, strict=True):
        if absent := int((places < 0).sum()):
            notes.append(
                f"{absent:,} of the {name}'s people are not in {file.origin}, so their calls "
                "there count as missing."
            )


def _numbers(column: pd.Series) -> np.ndarray:
    """The column itself, or indicators of all its categories but the first."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column.to_numpy(float)[:, None]
    used = column.cat.remove_unused_categories().cat
    if len(used.categories) > _MAX_CATEGORIES:
        raise InputError(
            f"Column {quoted(column.name)} must have at most {_MAX_CATEGORIES} categories, got "
            f"{len(used.categories)}. Merge some, or leave it out."
        )
    return (used.codes.to_numpy()[:, None] == np.arange(1, len(used.categories))).astype(float)


def _standardised(columns: list[pd.Series], kept: np.ndarray) -> np.ndarray:
    values = np.hstack([np.empty((len(kept), 0)), *(_numbers(c.iloc[kept]) for c in columns)])
    varies = np.ptp(values, axis=0) > 0
    return (values - values.mean(0)) * varies / np.where(varies, values.std(0), 1)


def _outcome(column: pd.Series, notes: list[str], where: str) -> tuple[np.ndarray, float, bool]:
    """The trait as a `Cohort` holds it, its scale, and whether it is binary."""
    name = quoted(column.name)
    codes, levels = pd.factorize(column, sort=True)
    if len(codes) - np.bincount(codes).max() < _MIN_OFF_MODE:
        raise InputError(
            f"Column {name} hardly varies in {where}: at least {_MIN_OFF_MODE} people must "
            f"differ from its commonest value, got {len(codes) - np.bincount(codes).max()}."
        )
    if len(levels) == 2:
        notes.append(f"{name} is binary: effects are on the chance of {quoted(levels[1])}.")
        return codes.astype(float), 1.0, True
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if categorical and not column.cat.ordered:
        raise InputError(
            f"Column {name} must be numbers or two categories, got {listing(list(levels))}. "
            "Code it as numbers, or scan one category against the rest."
        )
    values = codes.astype(float) if categorical else column.to_numpy(float)
    # A function of Y alone leaves the null as it is, and one wild value would hide every SNP.
    low, high = np.quantile(values, [0.02, 0.98])
    if high > low:
        pulled = values.clip(2 * low - high, 2 * high - low)
        if moved := int((pulled != values).sum()):
            notes.append(
                f"Pulled {moved:,} extreme values of {name} in to between {pulled.min():.4g} and "
                f"{pulled.max():.4g}. Check that they are not codes for missing values."
            )
        values = pulled
    return (values - values.mean()) / values.std(), float(values.std()), False


def _check_fittable(cohort: Cohort, surrogates: list[Any]) -> None:
    """Refuse too few people for the columns, and a V that has no variation of its own."""
    for name, spare in cohort.spare_people().items():
        people = getattr(cohort, name)
        if spare < MIN_SPARE_PEOPLE:
            needed = len(people.rows) - spare + MIN_SPARE_PEOPLE
            raise InputError(
                f"The {cohort.label(name)} must have at least {needed} usable people for "
                f"these columns of V and Z, got {len(people.rows)}."
            )
    if not surrogates:
        return
    width = cohort.source.v.shape[1]
    if (
        not width
        or not LeastSquares(cohort.source.v, cohort.source.z).unexplained_squares[:width].all()
    ):
        raise InputError(
            f"In the {cohort.label('source')}, a column of V ({listing(surrogates)}) is constant "
            "or determined by the other columns. Leave it out."
        )

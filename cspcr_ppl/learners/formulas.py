"""Terms that users write as formulas of their columns, such as "age:sex" or "log(dose)"."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.spelling import listing

Terms = str | Sequence[str]
_MODES = ("auto", "linear")


@dataclass(frozen=True)
class TermChoice:
    """Whether to search for terms, and the user's own formulas."""

    search: bool
    formulas: tuple[str, ...]

    def __str__(self) -> str:
        return " + ".join(["auto" if self.search else "linear", *self.formulas])


def read_terms(terms: Any) -> TermChoice:
    """Formulas add to the search, unless "linear" is among them."""
    listed = [terms] if isinstance(terms, str) else terms
    if not isinstance(listed, list | tuple) or not all(isinstance(t, str) for t in listed):
        raise InputError(
            f"terms must be 'auto', 'linear' or formulas such as ['age:sex', 'log(dose)'], "
            f"got {terms!r}."
        )
    words = [term.strip() for term in listed]
    if set(_MODES) <= set(words):
        raise InputError("terms can hold 'auto' or 'linear', not both.")
    formulas = tuple(word for word in words if word not in _MODES)
    limits.check_limit("The number of terms", len(formulas), limits.MAX_FORMULAS, "Give fewer.")
    return TermChoice("linear" not in words, formulas)


def evaluate_formula(formula: str, frame: pd.DataFrame) -> list[tuple[np.ndarray, set[str]]]:
    """For each term of the formula, its columns (n, k) and the names that it is made from."""
    import formulaic

    try:
        with np.errstate(all="ignore"):
            matrix = formulaic.model_matrix(
                formula, frame, context={"abs": np.abs, "sqrt": np.sqrt}, na_action="ignore"
            )
        spec, values = matrix.model_spec, matrix.to_numpy(dtype=float)
    except Exception as error:
        raise InputError(
            f"The term {formula!r} cannot be computed: {str(error).strip()} Terms are made of X, "
            f"Z and V, here {listing(list(frame))}. Put a name with spaces or dots in backticks."
        ) from error
    limits.check_limit(
        f"The number of columns of the term {formula!r}",
        values.shape[1],
        limits.MAX_CATEGORIES,
        "Write a simpler term.",
    )
    undefined = ~np.isfinite(values).all(axis=1)
    if undefined.any():
        raise InputError(
            f"The term {formula!r} is NaN or infinite in {undefined.sum()} rows, the first of "
            f"them {frame.index[undefined.argmax()]}. Write it so that every row has a value."
        )
    # formulaic reports `a.b` as the attribute b of a, and a column "a.b" the same way.
    used = {term: set(map(str, names)) for term, names in spec.term_variables.items()}
    columns = []
    for term, places in spec.term_indices.items():
        names = {c for c in frame if any(v == c or v.startswith(f"{c}.") for v in used[term])}
        if names:
            columns.append((values[:, places], names))
    return columns

"""Faults that only real rows can show: dependence between rows, a wrong CDF, and wrong limits."""

from dataclasses import replace

import numpy as np

from cspcr_ppl.models.guards import RowError, as_model_error, float32_note, in_float32, renumbered
from cspcr_ppl.models.programs.faults import naming_faults
from cspcr_ppl.models.programs.law import ProgramLaw
from cspcr_ppl.runtime.errors import ModelError

AUDIT_ROWS = 64
_MOST_AUDITS = 256  # that a program remembers
_FEWER_ROWS = 37
_COUPLED = (
    "depends on other rows, on their number or on a row's position, so rows have no density of "
    "their own. Compute means, scales and lags before you build the Data; only priors may read "
    "the whole of it."
)
_AFTER_SCAN = (
    "reads the latents of a scan after it has ended, so they cannot be summed out. Move the site "
    "into the scan's body."
)
_READS_ITSELF = (
    "has a law that depends on its own value or on a later site's, so it is no law to draw from. "
    "Give each column a site that reads only the columns before it. For a limit of detection, use "
    "`LeftCensoredDistribution(law, v <= limit)`."
)


def audit(law: ProgramLaw, value: np.ndarray, identity: str) -> None:
    """Refuse a law that these rows show not to be exact. `identity` names its parameters."""
    program, layout, n = law.program, law.program.layout, len(value)
    with renumbered():
        if any(site.given for site in layout.observed):
            law.check_given(value)
        if layout.limited:
            _audit_limits(law, value)
    if identity in program.audited or n < 2:
        return
    rows = np.linspace(0, n - 1, AUDIT_ROWS).round().astype(int)
    law = replace(law, z=law.z[rows], x=law.x[rows])
    closed_form = layout.is_normal or layout.tabulated_states is not None
    with renumbered(rows), as_model_error(program.subject):
        _audit_rows(law, value[rows])
        if program.role == "x" and not closed_form and program.has_cdf:
            _audit_cdf(law)
    if len(program.audited) > _MOST_AUDITS:
        program.audited.clear()
    # A handful of rows may be too alike to show a fault, so they certify nothing.
    if n >= AUDIT_ROWS // 2:
        program.audited.add(identity)


def _audit_rows(law: ProgramLaw, value: np.ndarray) -> None:
    """A row's density must stay the same in another place and in other company."""
    program, in_order = law.program, np.arange(AUDIT_ROWS)

    def by_site(
        selections: list[np.ndarray], exit_state: int, shown: np.ndarray = value
    ) -> list[dict[str, np.ndarray]]:
        row_sets = [(law.z[rows], law.x[rows], value[rows], shown[rows]) for rows in selections]
        with naming_faults(program, law.z, law.x[None]), np.errstate(all="ignore"):
            per_set = program.by_site(law.params, row_sets, exit_state)
            return [{name: np.asarray(part) for name, part in one.items()} for one in per_set]

    # Every trial has two sets of rows, of the same two sizes, so that one kernel serves them all.
    shuffled = (7 * in_order + 3) % (AUDIT_ROWS // 2)
    as_given = [in_order, in_order[:_FEWER_ROWS]]
    trials = [([shuffled, shuffled[:_FEWER_ROWS]], 0, _COUPLED)]
    for row in _contrasting_rows(np.column_stack([law.z, law.x, value])):
        trials.append(([np.full(AUDIT_ROWS, row), np.full(_FEWER_ROWS, row)], 0, _COUPLED))
    trials.append((as_given, -1, _AFTER_SCAN))
    expected = by_site(as_given, 0)[0]
    for selections, exit_state, problem in trials:
        for rows, actual in zip(selections, by_site(selections, exit_state), strict=True):
            for name in filter(actual.__contains__, program.layout.sites):
                if not _agree(expected[name][rows], actual[name]):
                    raise ModelError(f"Site {name!r} in the model of {program.role!r} {problem}")

    shown = value.copy()
    for site in reversed(program.layout.observed if program.layout.reads_own else []):
        shown[:, site.columns] = np.roll(value[:, site.columns], 1, axis=0)
        if site.scan is not None or site.limited:
            continue
        if not _agree(expected[site.name], by_site(as_given, 0, shown)[0][site.name]):
            raise ModelError(f"Site {site.name!r} in the model of {program.role!r} {_READS_ITSELF}")


def _audit_limits(law: ProgramLaw, value: np.ndarray) -> None:
    """Draws stop at a limit, so the data must stop there too."""
    program, limits = law.program, law.limits()
    for site in program.layout.limited:
        if not np.isfinite(limits[:, site.columns]).any():
            raise ModelError(
                f"Site {site.name!r} in the model of {program.role!r} is censored, but no limit "
                f"was found at which its flag changes. Write the flag as `{program.role} <= limit` "
                f"or `{program.role} >= limit`."
            )
    # A flag such as `v < limit + 1e-6` puts the limit a trifle away from the recorded value.
    slack = 1e-3 * value.std(axis=0) + 1e-6 * np.abs(value)
    beyond = np.stack([limits[..., 0] - value, value - limits[..., 1]], axis=-1) > slack[..., None]
    for row, k, side in np.argwhere(beyond)[:1]:
        (name,) = [site.name for site in program.layout.limited if k in (site.columns or ())]
        raise RowError(
            program.subject,
            f": site {name!r} has the value {value[row, k]:g}, which is beyond its limit of "
            f"{limits[row, k, side]:g}. Record each censored value as the limit itself, and set "
            f"the flag from that value alone, as in `{program.role} >= z[:, 1]`.",
            int(row),
        )
    working = value.astype(np.float32 if in_float32() else float)
    inward = np.stack([working - limits[..., 0], limits[..., 1] - working], axis=-1)
    step = np.maximum(np.spacing(np.abs(working)), np.finfo(working.dtype).tiny)
    for row, k, side in np.argwhere((inward > 0) & (inward <= 2 * step[..., None]))[:1]:
        (name,) = [site.name for site in program.layout.limited if k in (site.columns or ())]
        raise RowError(
            program.subject,
            f": site {name!r} has the value {value[row, k]:g}, which is its limit but is not "
            f"flagged. Write the flag with `{'<>'[side]}=`.",
            int(row),
        )


def _contrasting_rows(table: np.ndarray) -> list[int]:
    """A few rows among which every column that varies takes two values.

    Among copies of itself, one of them is bound to see another maximum or minimum of the column.
    """
    rows, differs = [0], table != table[0]
    while differs.any():
        rows.append(int(differs.sum(axis=1).argmax()))
        differs = differs[:, ~differs[rows[-1]]]
    return rows


def _agree(expected: np.ndarray, actual: np.ndarray) -> bool:
    eps = float(np.finfo(actual.dtype).eps)
    # With another number of rows, JAX may add up a product of matrices in another order.
    tolerance = 1000 * eps if len(actual) == AUDIT_ROWS else 10 * eps**0.5
    return bool(np.allclose(expected, actual, tolerance, tolerance, equal_nan=True))


def _audit_cdf(law: ProgramLaw) -> None:
    """X is ranked through its CDF, so that must describe what its sampler draws."""
    rng = np.random.default_rng(0)
    ends = law.cdf_bounds(law.draw(rng, 64))
    assert ends is not None
    low, high = ends
    uniforms = np.sort(low + (high - low) * rng.random(low.shape), axis=None)
    # By chance, 4,096 uniforms stray this far once in a billion times.
    if np.abs(uniforms - np.linspace(0, 1, len(uniforms))).max() <= 0.052:
        return
    name = law.program.layout.observed[0].name
    if name in law.program.behaviour.custom_sites:
        problem = (
            "draws values that do not follow its own `cdf`. Correct the distribution, or remove "
            "that method."
        )
    else:
        problem = (
            "has arguments at which NumPyro's sampler and CDF disagree, so X cannot be ranked. "
            "Rescale X, or choose another distribution."
        )
    raise ModelError(f"Site {name!r} in the model of 'x' {problem}{float32_note()}")

"""Faults that only real rows can show: dependence between rows, and a CDF that is wrong."""

import numpy as np

from cspcr_ppl.models.programs.law import ProgramLaw
from cspcr_ppl.runtime.errors import ModelError

AUDIT_ROWS = 64
_COUPLED = (
    "depends on other rows or on a row's position, so rows have no density of their own. "
    "Compute means, scales and lags before you build the Data."
)
_AFTER_SCAN = (
    "reads the latents of a scan after it has ended, so they cannot be summed out. Move the site "
    "into the scan's body."
)


def audit_rows(law: ProgramLaw, value: np.ndarray) -> None:
    """A row's density must stay the same in another place and in other company."""
    program, same = law.program, np.arange(AUDIT_ROWS)

    def terms(rows: np.ndarray, witness: int) -> dict[str, np.ndarray]:
        found = program.terms(law.params, law.z[rows], law.x[rows], value[rows], witness)
        return {name: np.asarray(found[name]) for name in program.layout.sites if name in found}

    first, moved = terms(same, 0), (7 * same + 3) % (AUDIT_ROWS // 2)
    for rows, witness, problem in ((moved, 0, _COUPLED), (same, -1, _AFTER_SCAN)):
        for name, term in terms(rows, witness).items():
            tolerance = 1000 * float(np.finfo(term.dtype).eps)
            if not np.allclose(first[name][rows], term, tolerance, tolerance, equal_nan=True):
                role = program.signature.role
                raise ModelError(f"Site {name!r} in the model of {role!r} {problem}")


def audit_cdf(law: ProgramLaw) -> None:
    """X is ranked through its CDF, so that must describe what its sampler draws."""
    rng = np.random.default_rng(0)
    ends = law.cdf_bounds(law.draw(rng, 64))
    assert ends is not None
    lo, hi = ends
    uniforms = np.sort(lo + (hi - lo) * rng.random(lo.shape), axis=None)
    # By chance, 4,096 uniforms stray this far once in a billion times.
    if np.abs(uniforms - np.linspace(0, 1, len(uniforms))).max() > 0.052:
        raise ModelError(
            f"Site {law.program.layout.observed[0].name!r} in the model of 'x' draws values that "
            "do not follow its own `cdf`. Correct the distribution, or remove that method."
        )

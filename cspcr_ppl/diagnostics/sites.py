"""How well each site of the source was predicted from the others."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SiteError:
    """A site's `own` effect and the `predicted` one. `se` is their difference's, by chance."""

    site: str
    n_rows: int
    own: float
    predicted: float
    se: float


@dataclass(frozen=True)
class Sites:
    """For one effect, in Y's units.

    Attributes
    ----------
    spread, pvalue : float
        τ, the sd of the sites' errors beyond chance, and the p-value for its being zero.
    plain_se : float
        The effect's standard error before it was widened.
    unused : int
        The sites that were too small, or had only one value of X. Their rows are still tested.
    """

    contrast: str
    spread: float
    pvalue: float
    plain_se: float
    errors: list[SiteError]
    unused: int

"""NumPyro factors for unlinked SNPs in Hardy–Weinberg equilibrium."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpy.typing import ArrayLike

from cspcr_ppl.runtime.errors import ModelError

FactorFunction = Callable[..., None]


def hardy_weinberg(frequencies: ArrayLike | None = None) -> FactorFunction:
    """A factor in which each genotype is Binomial(2, frequency).

    Parameters
    ----------
    frequencies : float or vector, optional
        Of the ALT allele. One number gives a factor for X, and a vector gives one for Z, with a
        SNP in each column. If left out, X's frequency is the parameter `x_frequency`.

    Returns
    -------
    callable
        A NumPyro function to pass to `CovariateModel` as `x`, or for a vector as `z`.

    Examples
    --------
    >>> from cspcr_ppl import CovariateModel
    >>> model = CovariateModel(z=hardy_weinberg([0.1, 0.4]), x=hardy_weinberg(0.3))
    >>> model.sample(5, rng=0).z.shape
    (5, 2)
    """
    if frequencies is None:
        return balding_nichols(0.5, fst=1 / 3)  # This is Beta(1, 1), the flat prior.
    return _unlinked(_fractions("frequencies", frequencies), None)


def balding_nichols(frequencies: ArrayLike, *, fst: float) -> FactorFunction:
    """Hardy–Weinberg in a population that has drifted from known ancestral frequencies.

    Its own frequencies are the parameter `x_frequency` or `z_frequency`, with a beta prior.

    Parameters
    ----------
    frequencies : float or vector
        The ancestral frequencies: one number for X, or a vector for Z.
    fst : float
        The drift: a frequency p has prior variance `fst` · p(1 − p).

    Returns
    -------
    callable
        A NumPyro function to pass to `CovariateModel` as `x`, or for a vector as `z`.
    """
    return _unlinked(_fractions("frequencies", frequencies), _fractions("fst", fst))


def admixture(
    frequencies: ArrayLike | None = None, *, columns: Sequence[int], fst: float | None = None
) -> FactorFunction:
    """A factor for X whose frequency is a person's ancestry-weighted average.

    Parameters
    ----------
    frequencies : vector, optional
        One for each ancestry. If left out, they are the parameter `x_frequency`.
    columns : sequence of int
        The columns of Z that hold each person's share of every ancestry but the last. Indicators
        of populations are shares too.
    fst : float, optional
        Makes `frequencies` the centres of Balding–Nichols priors on `x_frequency`.

    Returns
    -------
    callable
        A NumPyro function to pass to `CovariateModel` as `x`.
    """
    places = np.asarray(columns)
    if places.ndim != 1 or places.dtype.kind not in "iu" or (places < 0).any():
        raise ModelError(f"columns must list positions in Z, such as [0, 1], got {columns!r}.")
    if frequencies is None:
        frequencies = np.full(len(places) + 1, 0.5)
        fst = 1 / 3 if fst is None else fst  # By default the prior is flat.
    centres = _fractions("frequencies", frequencies)
    drift = None if fst is None else _fractions("fst", fst)
    if centres.shape != (len(places) + 1,):
        raise ModelError(
            f"frequencies must have {len(places) + 1} values, one for each of the columns and one "
            f"for the remaining ancestry, got shape {centres.shape}."
        )

    def admixed(z: Any, x: Any = None) -> None:
        if places.max() >= z.shape[1]:
            raise ModelError(f"columns must be among Z's {z.shape[1]}, got {places.tolist()}.")
        frequency, shares = _frequency("x", centres, drift), z[:, places]
        last = 1 - shares.sum(1)
        # NaN is reported as an invalid argument; the margin is for shares that were rounded.
        last = jnp.where((shares >= 0).all(1) & (last > -1e-3), last, jnp.nan)
        chance = jnp.clip(shares @ frequency[:-1] + last * frequency[-1], 0, 1)
        with numpyro.plate("rows", len(z)):
            numpyro.sample("x", _genotype(chance), obs=x)

    return admixed


def _fractions(name: str, values: ArrayLike) -> np.ndarray:
    array = np.array(values, dtype=float)
    if array.ndim > 1 or not array.size or not ((array > 0) & (array < 1)).all():
        raise ModelError(
            f"{name} must be a number or a vector, strictly between 0 and 1, got {values!r}."
        )
    return array


def _frequency(role: str, centres: np.ndarray, fst: np.ndarray | None) -> Any:
    if fst is None:
        return jnp.asarray(centres)
    size = (1 - fst) / fst
    prior = dist.Beta(centres * size, (1 - centres) * size)
    return numpyro.sample(f"{role}_frequency", prior.to_event(centres.ndim))


def _genotype(p: Any) -> dist.Distribution:
    """Binomial(2, p) as a Categorical, which JAX draws some twenty times faster."""
    return dist.Categorical(jnp.stack([(1 - p) ** 2, 2 * p * (1 - p), p**2], -1))


def _unlinked(centres: np.ndarray, fst: np.ndarray | None) -> FactorFunction:
    def unlinked_snp(z: Any, x: Any = None) -> None:
        law = _genotype(_frequency("x", centres, fst))
        with numpyro.plate("rows", len(z)):
            numpyro.sample("x", law, obs=x)

    def unlinked_snps(n: int, z: Any = None) -> None:
        law = _genotype(_frequency("z", centres, fst)).to_event(1)
        with numpyro.plate("rows", n):
            numpyro.sample("z", law, obs=z)

    return unlinked_snps if centres.ndim else unlinked_snp

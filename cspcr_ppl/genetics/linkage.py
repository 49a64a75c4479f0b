"""Joint laws of SNPs in LD, as NumPyro distributions."""

import math
import os
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpy.typing import ArrayLike
from numpyro.distributions import constraints

from cspcr_ppl.genetics import haplotypes
from cspcr_ppl.genetics.fastphase import read_fastphase
from cspcr_ppl.genetics.frequencies import FactorFunction
from cspcr_ppl.genetics.genotypes import Genotypes, as_calls
from cspcr_ppl.models.programs.jax_internals import Tracer
from cspcr_ppl.runtime.errors import InputError, ModelError
from cspcr_ppl.runtime.limits import check_count
from cspcr_ppl.runtime.seeds import as_seed, stream


class _LinkedSnps(dist.Distribution):
    """The law of one person's vector of genotypes."""

    support = constraints.independent(constraints.integer_interval(0, 2), 1)

    def _without(self, snp: int) -> Self:
        """The marginal law of the other SNPs."""
        raise NotImplementedError

    def _log_probs(self, calls: jax.Array) -> jax.Array:
        """Log densities from integer calls (SNPs, people)."""
        raise NotImplementedError

    def _draw(self, keys: jax.Array, people: int) -> jax.Array:
        """Calls (SNPs, people) from a key for each SNP."""
        raise NotImplementedError

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """Draw people's genotypes.

        Parameters
        ----------
        key : JAX key
            Such as `jax.random.key(0)`.
        sample_shape : tuple of int, default ()
            Such as `(people,)`.

        Returns
        -------
        array of shape (*sample_shape, SNPs)
            Counts of the ALT allele.
        """
        return self._sample(key, tuple(sample_shape))

    @partial(jax.jit, static_argnums=2)
    def _sample(self, key: Any, sample_shape: tuple[int, ...]) -> jax.Array:
        calls = self._draw(jax.random.split(key, self.event_shape[0]), math.prod(sample_shape))
        return calls.T.reshape(*sample_shape, *self.event_shape)

    def log_prob(self, value: Any) -> jax.Array:
        """The log probability of each person's genotypes.

        Parameters
        ----------
        value : array of shape (..., SNPs)
            Counts of the ALT allele.

        Returns
        -------
        array of shape (...)
            It is −inf for a person with any value but 0, 1 and 2, such as a missing call.
        """
        return self._log_prob(jnp.asarray(value))

    @jax.jit
    def _log_prob(self, value: jax.Array) -> jax.Array:
        if value.shape[-1:] != self.event_shape:
            raise ModelError(
                f"{type(self).__name__} has {self.event_shape[0]} SNPs, got shape {value.shape}."
            )
        density = self._log_probs(value.reshape(-1, *self.event_shape).T.astype(int))
        return jnp.where(self.support(value), density.reshape(value.shape[:-1]), -jnp.inf)

    def factors(self, snp: int, *, n_covariates: int = 0) -> dict[str, FactorFunction]:
        """The factors `z` and `x` of a `CovariateModel` in which X is this SNP.

        Parameters
        ----------
        snp : int
            X's position among the SNPs, from 0. Z holds the others, in order.
        n_covariates : int
            How many more columns follow them in Z. X is taken not to depend on these, and there
            is then no factor `z`.

        Returns
        -------
        dict
            NumPyro functions by role, for `CovariateModel(**factors)`.
        """
        others = self.event_shape[0] - 1
        if not others or not isinstance(snp, int | np.integer) or not 0 <= snp <= others:
            raise ModelError(f"snp must be one of at least two SNPs, 0 to {others}, got {snp!r}.")
        rest = self._without(snp)

        def other_snps(n: int, z: Any = None) -> None:
            with numpyro.plate("rows", n):
                numpyro.sample("z", rest, obs=z)

        def snp_given_others(z: Any, x: Any = None) -> None:
            if z.shape[1] != others + n_covariates:
                raise ModelError(
                    f"Z must have the {others} other SNPs and then {n_covariates} covariates, "
                    f"got {z.shape[1]} columns."
                )
            calls = jnp.asarray(z)[:, :others]
            whole = jnp.stack([jnp.insert(calls, snp, count, axis=1) for count in range(3)], 1)
            with numpyro.plate("rows", len(z)):
                numpyro.sample("x", dist.Categorical(jax.nn.softmax(self.log_prob(whole))), obs=x)

        return {"x": snp_given_others} | ({} if n_covariates else {"z": other_snps})


class GenotypeChain(_LinkedSnps):
    """A first-order Markov chain over the genotypes 0, 1 and 2.

    Parameters
    ----------
    initial : array of shape (3,)
        The law of the first SNP.
    transitions : array of shape (SNPs − 1, 3, 3)
        `transitions[j, a, b]` is the chance of b at SNP j + 1 after a at SNP j.
    """

    arg_constraints: ClassVar = {"initial": constraints.simplex, "transitions": constraints.simplex}

    def __init__(self, initial: Any, transitions: Any) -> None:
        self.initial = _probabilities("initial", initial, (3,), simplex=True)
        steps = np.shape(transitions)[:1]
        self.transitions = _probabilities("transitions", transitions, (*steps, 3, 3), simplex=True)
        super().__init__(event_shape=(steps[0] + 1,), validate_args=False)

    @classmethod
    def fit(cls, panel: Genotypes | ArrayLike) -> Self:
        """Estimate from the called pairs of adjacent genotypes, with half a count added to each.

        Parameters
        ----------
        panel : Genotypes or array of shape (people, SNPs)
            Calls of 0, 1 or 2, with −1 or NaN for missing.

        Returns
        -------
        GenotypeChain
            The chain over the panel's SNPs, in their order.
        """
        is_count = _panel(panel)[..., None] == np.arange(3)
        initial = is_count[:, 0].sum(0) + 0.5
        pairs = np.einsum("ija,ijb->jab", is_count[:, :-1], is_count[:, 1:], dtype=float) + 0.5
        return cls(initial / initial.sum(), pairs / pairs.sum(-1, keepdims=True))

    def _steps(self) -> Any:
        """The transitions, led by one that starts the chain from any state."""
        xp = _array_module(self.initial, self.transitions)
        return xp.concatenate([xp.broadcast_to(self.initial, (1, 3, 3)), self.transitions])

    def _without(self, snp: int) -> Self:
        steps = self._steps()
        merged = steps[snp] @ steps[snp + 1 : snp + 2]
        steps = _array_module(steps).concatenate([steps[:snp], merged, steps[snp + 2 :]])
        return type(self)(steps[0, 0], steps[1:])

    def _log_probs(self, calls: jax.Array) -> jax.Array:
        snps = jnp.arange(len(calls))[:, None]
        return jnp.log(jnp.asarray(self._steps())[snps, jnp.roll(calls, 1, 0), calls]).sum(0)

    def _draw(self, keys: jax.Array, people: int) -> jax.Array:
        def step(last: jax.Array, inputs: Any) -> tuple[jax.Array, jax.Array]:
            key, table = inputs
            drawn = _pick(table[last], jax.random.uniform(key, (people,)))
            return drawn, drawn

        return jax.lax.scan(step, jnp.zeros(people, int), (keys, self._steps()))[1]


class HaplotypeHMM(_LinkedSnps):
    """The fastPHASE model of unphased genotypes (Scheet and Stephens 2006).

    Each of a person's two haplotypes is a mosaic of K clusters.

    Parameters
    ----------
    jump : array of shape (SNPs,)
        The chance that a haplotype draws a new cluster on its way to each SNP. The first is
        taken as 1.
    weights : array of shape (SNPs, K)
        The law of that draw (α).
    frequencies : array of shape (SNPs, K)
        The chance of the ALT allele in each cluster (θ).

    Examples
    --------
    >>> hmm = HaplotypeHMM([1, 0.1], [[0.5, 0.5]] * 2, [[0.1, 0.9]] * 2)
    >>> hmm.conditionals([[2, 2]]).round(2)[0, 0]
    array([0.04, 0.33, 0.62])
    """

    arg_constraints: ClassVar = {
        "jump": constraints.unit_interval,
        "weights": constraints.simplex,
        "frequencies": constraints.unit_interval,
    }

    def __init__(self, jump: Any, weights: Any, frequencies: Any) -> None:
        shape = np.shape(weights)
        if len(shape) != 2 or 0 in shape:
            raise ModelError(f"weights must have shape (SNPs, clusters), got {shape}.")
        jump = _probabilities("jump", jump, shape[:1])
        self.jump = _array_module(jump).where(np.arange(shape[0]) == 0, 1.0, jump)
        self.weights = _probabilities("weights", weights, shape, simplex=True)
        self.frequencies = _probabilities("frequencies", frequencies, shape)
        super().__init__(event_shape=shape[:1], validate_args=False)

    @classmethod
    def fit(
        cls,
        panel: Genotypes | ArrayLike,
        *,
        n_clusters: int = haplotypes.CLUSTERS,
        n_steps: int = haplotypes.EM_STEPS,
        rng: Any = None,
    ) -> Self:
        """Fit the model to a panel by EM.

        Parameters
        ----------
        panel : Genotypes or array of shape (people, SNPs)
            Calls of 0, 1 or 2, with −1 or NaN for missing.
        n_clusters : int, default 12
            K. The time grows with its square.
        n_steps : int, default 20
            The number of EM steps.
        rng : int or Generator, optional
            Seeds the start of EM. By default it differs on each call.

        Returns
        -------
        HaplotypeHMM
            The model of the panel's SNPs, in their order.
        """
        check_count("n_clusters", n_clusters, 1)
        check_count("n_steps", n_steps, 1)
        return cls(*haplotypes.fit_chain(_panel(panel), n_clusters, n_steps, stream(as_seed(rng))))

    @classmethod
    def from_fastphase(
        cls, prefix: str | os.PathLike[str], *, alt: ArrayLike | None = None
    ) -> Self:
        """Load the first EM start that `fastPHASE -Pp -o PREFIX` wrote.

        Parameters
        ----------
        prefix : path
            The files end in `_rhat.txt`, `_alphahat.txt`, `_thetahat.txt` and `_origchars`.
        alt : sequence of str, optional
            For each SNP, the character of the allele that genotypes count. By default `1`.

        Returns
        -------
        HaplotypeHMM
            The model with fastPHASE's estimates.
        """
        return cls(*read_fastphase(prefix, alt))

    def conditionals(self, genotypes: Genotypes | ArrayLike) -> np.ndarray:
        """Each SNP's law given all the others, from one forward–backward pass in float64.

        Parameters
        ----------
        genotypes : Genotypes or array of shape (people, SNPs)
            Calls of 0, 1 or 2. Missing ones, −1 or NaN, are summed out.

        Returns
        -------
        array of shape (people, SNPs, 3)
            The chances of 0, 1 and 2.
        """
        calls = _panel(genotypes)
        if calls.shape[1:] != self.event_shape:
            raise InputError(f"The HMM has {self.event_shape[0]} SNPs, got shape {calls.shape}.")
        chain = haplotypes.Chain(*(np.asarray(part, float) for part in self._chain()))
        return haplotypes.conditionals(chain, calls)

    def _chain(self) -> haplotypes.Chain:
        return haplotypes.Chain(self.jump, self.weights, self.frequencies)

    def _without(self, snp: int) -> Self:
        # The steps to this SNP and to the next merge into one step of the same form.
        xp = _array_module(*self._chain())
        is_next = (np.arange(self.event_shape[0]) == snp + 1)[:, None]
        jump = self.jump[:, None]
        landings = jump * self.weights + (1 - jump) * self.jump[snp] * self.weights[snp]
        total = landings.sum(1, keepdims=True)
        weights = xp.where(is_next & (total > 0), landings / xp.maximum(total, 1e-30), self.weights)
        parts = xp.where(is_next, xp.minimum(total, 1), jump)[:, 0], weights, self.frequencies
        return type(self)(*(xp.delete(part, snp, axis=0) for part in parts))

    def _log_probs(self, calls: jax.Array) -> jax.Array:
        def step(table: jax.Array, inputs: Any) -> tuple[jax.Array, jax.Array]:
            (jump, weights, frequencies), counts = inputs
            here = jnp.stack(haplotypes.emissions(frequencies), -1)[..., counts]
            table = haplotypes.advance(table, jump, weights) * here
            total = table.sum((0, 1))
            return table / jnp.where(total > 0, total, 1), jnp.log(total)

        clusters = self.weights.shape[1]
        start = jnp.zeros((clusters, clusters, calls.shape[1]))
        return jax.lax.scan(step, start, (self._chain(), calls))[1].sum(0)

    def _draw(self, keys: jax.Array, people: int) -> jax.Array:
        def step(clusters: jax.Array, inputs: Any) -> tuple[jax.Array, jax.Array]:
            (jump, weights, frequencies), key = inputs
            move, allele = jax.random.uniform(key, (2, 2, people))
            # Given a jump, `move` is uniform below `jump`, so it can pick the new cluster too.
            clusters = jnp.where(move < jump, _pick(jump * weights, move), clusters)
            return clusters, (allele < frequencies[clusters]).sum(0)

        return jax.lax.scan(step, jnp.zeros((2, people), int), (self._chain(), keys))[1]


def _pick(probabilities: jax.Array, uniforms: jax.Array) -> jax.Array:
    """Draw categories by inverting their distribution function."""
    return (uniforms[..., None] >= probabilities.cumsum(-1)[..., :-1]).sum(-1)


def _array_module(*arrays: Any) -> Any:
    """NumPy, which keeps float64, unless a value comes from a model that is being traced."""
    return jnp if any(isinstance(array, Tracer) for array in arrays) else np


def _probabilities(name: str, values: Any, shape: tuple[int, ...], simplex: bool = False) -> Any:
    if np.shape(values) != shape:
        raise ModelError(f"{name} must have shape {shape}, got {np.shape(values)}.")
    if _array_module(values) is jnp:
        return values
    array = np.array(values, dtype=float)
    totals = array.sum(-1, keepdims=True) if simplex else 1.0
    bad = ~((array >= 0) & (array <= 1) & (abs(totals - 1) < 1e-3))
    if bad.any():
        place = tuple(np.argwhere(bad)[0])
        shown = array[place[:-1] if simplex else place]
        raise ModelError(
            f"{name} must hold probabilities{' that sum to 1' if simplex else ''}, "
            f"got {shown} at {place[0]}."
        )
    return array / totals


def _panel(panel: Genotypes | ArrayLike) -> np.ndarray:
    calls = panel.calls if isinstance(panel, Genotypes) else as_calls(panel)
    if not calls.size:
        raise InputError(f"Genotypes must have people and SNPs, got shape {calls.shape}.")
    return calls

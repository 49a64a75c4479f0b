"""One integer seed from whatever the user gives as `rng`."""

import secrets
from enum import IntEnum, unique
from typing import Any

import numpy as np

from cspcr_ppl.runtime.errors import InputError


@unique
class Stream(IntEnum):
    """Each purpose's own random stream. Changing a number would change seeded results."""

    MODEL_FIT = 1
    MODEL_SAMPLE = 2
    COUNTERFEITS = 3
    RATIO_CLASSIFIER = 4

    LEARNER = 10
    NODES = 11
    REFERENCE_NODES = 12
    REFERENCE_ROWS = 13
    SENSITIVITY = 14
    EFFECT = 15
    SIGNS = 16
    JOINT_CONTRASTS = 17

    OVERLAP_CHECK = 20
    FIT_CHECK = 21
    ASSUMPTION_CHECK = 22
    BALANCE = 23
    SUPPORT_CHECK = 24
    ESS_INTERVAL = 25
    POOLING_CHECK = 26
    BACKING = 27
    PATHWAYS = 28

    PUBLISHED_LABELS = 30
    PUBLISHED_REFERENCE = 31
    RESAMPLING = 32

    ONE_CALL_FIT = 40

    SCENARIO_LABELLED = 100
    SCENARIO_UNLABELLED = 101
    SCENARIO_OUTCOME = 102
    SCENARIO_FIT = 103
    REPLICATES = 104
    PILOT_LABELLED = 105
    PILOT_UNLABELLED = 106
    PILOT_OUTCOME = 107
    PILOT_FIT = 108
    PILOT_PARAMETERS = 109


def as_seed(rng: Any) -> int:
    """Return a seed that reproduces the run. None gives a fresh one."""
    if rng is None:
        return secrets.randbits(32)
    if isinstance(rng, int | np.integer) and not isinstance(rng, bool) and rng >= 0:
        return int(rng)
    # 53 bits survive a trip through JSON readers that hold numbers as doubles.
    if isinstance(rng, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(rng).integers(2**53))
    if type(rng).__module__.startswith("jax"):
        import jax

        words = np.asarray(jax.random.key_data(rng)).ravel()
        return as_seed(np.random.default_rng(words))
    raise InputError(
        f"rng must be a non-negative integer, a NumPy Generator, a JAX key or None, got {rng!r}."
    )


def stream(seed: int, *path: int) -> np.random.Generator:
    """A generator that is independent of `default_rng(seed)` and of every other path.

    Users often simulate data with the seed that they then pass as `rng`; sharing that stream
    would make the counterfeits copies of their data.
    """
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0xC5BC, *path)))


def seeded_clone(estimator: Any, rng: np.random.Generator) -> Any:
    """An unfitted copy of a scikit-learn estimator, with `rng` behind any seed left unset."""
    from sklearn.base import clone

    copy, seed = clone(estimator, safe=False), int(rng.integers(2**31))
    params = copy.get_params() if hasattr(copy, "get_params") else {}
    unset = {k: seed for k, value in params.items() if k.endswith("random_state") and value is None}
    # A splitter is no estimator, so its seed is not among the parameters. `clone` has copied it.
    for part in params.values():
        if hasattr(part, "split") and getattr(part, "random_state", 0) is None:
            part.random_state = seed
    return copy.set_params(**unset) if unset else copy

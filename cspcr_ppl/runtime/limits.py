"""Sizes past which the library refuses, before it spends time or memory."""

from cspcr_ppl.runtime.errors import InputError

ASSUMPTIONS = "same_outcome", "surrogacy", "nothing"

MIN_ROWS = 30
MIN_FIT_ROWS = 10
MAX_SUBGROUPS, MAX_Y_CATEGORIES = 20, 20
MIN_SITES = 5  # They leave three degrees of freedom, the fewest with a finite variance.
MAX_ROWS = 10_000_000
MAX_CELLS = 600_000_000
MAX_Z_COLUMNS = 3_000
MAX_V_COLUMNS = 50
MAX_X_COLUMNS = 20
MAX_CATEGORIES = 500
MAX_UNCOVERED = 0.2  # the share of the target in categories that the source lacks
MAX_MODELLED_CATEGORIES = 30
MAX_FORMULAS = 500
MAX_PARAMETERS = 5_000
MAX_LABELS = 100
MAX_REPEATS = 1_000
MAX_RANKS = 10_000
MAX_STATES = 4_096
MAX_CHAIN_STATES = 256
MAX_CHAINS = 10_000  # They run in turn, and each takes at least 520 steps.
MAX_DRAWS = 10_000_000  # of all chains together; each is briefly a dict of about a kilobyte
MAX_WORKING_CELLS = 2_000_000_000  # in an array that is needed only on the way to a result


def check_limit(what: str, size: int, limit: int, advice: str) -> None:
    if size > limit:
        raise InputError(f"{what} is {size:,}, above the limit of {limit:,}. {advice}")


def check_count(name: str, value: object, least: int) -> int:
    """An integer of at least `least`, as Python's own, whose products cannot overflow."""
    index = getattr(value, "__index__", None)
    if index is None or isinstance(value, bool) or index() < least:
        raise InputError(f"{name} must be an integer of at least {least}, got {value!r}.")
    return int(index())

"""Rates by simulation. `pytest -m slow -s` prints each figure with its Monte Carlo error."""

import numpy as np


def rate(name, events):
    found = np.mean(events)
    error = np.sqrt(found * (1 - found) / len(events))
    print(f"\nRATE {name}: {found:.3f} ± {error:.3f} ({len(events)})", end="")
    return found


def most_by_chance(level, replicates):
    """A test of exactly this level exceeds the bound about once in 150 runs."""
    return level + 2.5 * np.sqrt(level * (1 - level) / replicates)

"""Checks on weights, fits and posteriors, and their plots."""

"""Checks on weights, fits and posteriors, and the verdict that they give."""

"""Factors that users write as NumPyro functions."""

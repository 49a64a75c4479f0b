"""Terms, their selection, cross-fitting, and ratios without models."""

"""Pure functions on arrays, in NumPy float64."""

"""From frames and arrays to clean columns, and to `Data`: the checked rows of one population."""

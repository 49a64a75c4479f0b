"""The default test with `reference="rows"`: the target is its own rows."""

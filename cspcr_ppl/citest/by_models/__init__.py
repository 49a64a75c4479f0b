"""The default test with `reference="models"`: the target is what its declared model draws."""

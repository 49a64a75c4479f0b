"""The library's own errors and warnings."""


class InputError(ValueError):
    """Data or options from which no honest p-value can be computed."""


class ModelError(InputError):
    """A model that is malformed, unfitted, or has no exact density."""


class ReliabilityWarning(UserWarning):
    """The diagnostics say that a p-value should not be believed."""


class PrecisionWarning(UserWarning):
    """Single precision would distort the data that a model sees."""

"""Is X independent of Y given Z in a target population, when only a source has Y?"""

import typing as _typing
from importlib import import_module as _import_module

if _typing.TYPE_CHECKING:
    from cspcr_ppl import genetics, models, studies
    from cspcr_ppl.citest.automatic import shifted_ci_test
    from cspcr_ppl.citest.result import Result
    from cspcr_ppl.citest.shifted import ShiftedCITest
    from cspcr_ppl.data.data import Data
    from cspcr_ppl.data.errors import InputError, ModelError, PrecisionWarning, ReliabilityWarning
    from cspcr_ppl.data.tables import read_table
    from cspcr_ppl.diagnostics.arviz_bridge import to_arviz
    from cspcr_ppl.models.model import CovariateModel
    from cspcr_ppl.models.ratio import log_density_ratio
    from cspcr_ppl.stats.tail import weighted_chi2_sf

__version__ = "0.1.0"
__all__ = [
    "CovariateModel",
    "Data",
    "InputError",
    "ModelError",
    "PrecisionWarning",
    "ReliabilityWarning",
    "Result",
    "ShiftedCITest",
    "genetics",
    "log_density_ratio",
    "models",
    "read_table",
    "shifted_ci_test",
    "studies",
    "to_arviz",
    "weighted_chi2_sf",
]

# Names load on first use, so that importing the package, and `cspcr --help`, cost nothing.
_HOMES = {
    "CovariateModel": "models.model",
    "Data": "data.data",
    "InputError": "data.errors",
    "ModelError": "data.errors",
    "PrecisionWarning": "data.errors",
    "ReliabilityWarning": "data.errors",
    "Result": "citest.result",
    "ShiftedCITest": "citest.shifted",
    "log_density_ratio": "models.ratio",
    "read_table": "data.tables",
    "shifted_ci_test": "citest.automatic",
    "to_arviz": "diagnostics.arviz_bridge",
    "weighted_chi2_sf": "stats.tail",
}


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name in _HOMES:
        return getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)
    return _import_module(f"{__name__}.{name}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

"""Is X independent of Y given Z in a target population, when only a source has Y?"""

import typing as _typing
from importlib import import_module as _import_module

from cspcr_ppl.runtime.version import VERSION as _VERSION

if _typing.TYPE_CHECKING:
    from cspcr_ppl import genetics, models, studies
    from cspcr_ppl.analysis.one_call import shifted_ci_test
    from cspcr_ppl.analysis.screen import screen
    from cspcr_ppl.citest.shifted import ShiftedCITest
    from cspcr_ppl.data.data import Data
    from cspcr_ppl.diagnostics.arviz_bridge import to_arviz
    from cspcr_ppl.models.model import CovariateModel
    from cspcr_ppl.models.ratio import log_density_ratio
    from cspcr_ppl.models.together import fit_together
    from cspcr_ppl.results.result import Result
    from cspcr_ppl.results.screen import ScreenResult
    from cspcr_ppl.runtime.errors import (
        InputError,
        ModelError,
        PrecisionWarning,
        ReliabilityWarning,
    )
    from cspcr_ppl.runtime.stored_results import read_checkpoint
    from cspcr_ppl.stats.chi2 import weighted_chi2_sf
    from cspcr_ppl.tables.reading import read_table

__version__ = _VERSION
__all__ = [
    "CovariateModel",
    "Data",
    "InputError",
    "ModelError",
    "PrecisionWarning",
    "ReliabilityWarning",
    "Result",
    "ScreenResult",
    "ShiftedCITest",
    "fit_together",
    "genetics",
    "log_density_ratio",
    "models",
    "read_checkpoint",
    "read_table",
    "screen",
    "shifted_ci_test",
    "studies",
    "to_arviz",
    "weighted_chi2_sf",
]

# Names load on first use, so that importing the package, and `cspcr --help`, cost nothing.
_HOMES = {
    "CovariateModel": "models.model",
    "Data": "data.data",
    "InputError": "runtime.errors",
    "ModelError": "runtime.errors",
    "PrecisionWarning": "runtime.errors",
    "ReliabilityWarning": "runtime.errors",
    "Result": "results.result",
    "ScreenResult": "results.screen",
    "ShiftedCITest": "citest.shifted",
    "fit_together": "models.together",
    "log_density_ratio": "models.ratio",
    "read_checkpoint": "runtime.stored_results",
    "read_table": "tables.reading",
    "screen": "analysis.screen",
    "shifted_ci_test": "analysis.one_call",
    "to_arviz": "diagnostics.arviz_bridge",
    "weighted_chi2_sf": "stats.chi2",
}


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name in _HOMES:
        return getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)
    return _import_module(f"{__name__}.{name}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

"""SNP models, genotype files, and scans from one ancestry to another."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from cspcr_ppl.genetics.genotypes import Genotypes
from cspcr_ppl.genetics.readers import read_blocks, read_genotypes
from cspcr_ppl.genetics.result import ScanResult
from cspcr_ppl.genetics.scanning import scan

if _TYPE_CHECKING:
    from cspcr_ppl.genetics.frequencies import admixture, balding_nichols, hardy_weinberg
    from cspcr_ppl.genetics.linkage import GenotypeChain, HaplotypeHMM

__all__ = [
    "GenotypeChain",
    "Genotypes",
    "HaplotypeHMM",
    "ScanResult",
    "admixture",
    "balding_nichols",
    "hardy_weinberg",
    "read_blocks",
    "read_genotypes",
    "scan",
]


def __getattr__(name: str) -> object:
    # The models need JAX, which a scan and its workers do without.
    if name in __all__:
        home = "linkage" if name[0].isupper() else "frequencies"
        return getattr(_import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)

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

# The models load on first use, because they need JAX, which a scan and its workers do without.
_LAZY_HOMES = {
    "GenotypeChain": "linkage",
    "HaplotypeHMM": "linkage",
    "admixture": "frequencies",
    "balding_nichols": "frequencies",
    "hardy_weinberg": "frequencies",
}


def __getattr__(name: str) -> object:
    if name in _LAZY_HOMES:
        return getattr(_import_module(f"{__name__}.{_LAZY_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)

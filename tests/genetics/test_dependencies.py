"""What the readers assume of the packages under them."""

import gc
import logging
import struct

import numpy as np
import pytest

from cspcr_ppl import InputError
from cspcr_ppl.genetics import Genotypes, read_genotypes
from cspcr_ppl.genetics.files import bgen_bridge, htslib
from tests.genetics.support import write, write_records

bgen = pytest.importorskip("bgen")
EXCESS = "genotype probabilities sum to more than 1"


def bgen_file(path, chances, **options):
    """A file of three variants with the same probabilities."""
    form = {name: options.pop(name) for name in ("layout", "compression") if name in options}
    names = [f"p{k}" for k in range(len(chances))]
    with bgen.BgenWriter(str(path), len(names), samples=names, **form) as file:
        for k in range(3):
            file.add_variant(f"v{k}", f"rs{k}", "1", k + 1, ["A", "G"], chances, **options)
    return path


@pytest.mark.parametrize("compression", [None, "zlib", "zstd"])
def test_bgen_still_builds_a_variant_at_an_offset(compression, tmp_path):
    path = bgen_file(tmp_path / "a.bgen", np.eye(3), compression=compression)
    with bgen.BgenReader(str(path)) as reader:
        held = {type(part).__name__ for part in gc.get_referents(reader)}
        assert {"IStream", "OpenStatus"} <= held, "bgen has changed; mend bgen_bridge.seeker."
        last = bgen_bridge.seeker(reader)([variant.fileoffset for variant in reader][-1])
        assert (last.rsid, last.alt_dosage.tolist()) == ("rs2", [0, 1, 2])


@pytest.mark.parametrize(
    "options", [{"layout": 1, "compression": "zlib"}, *({"bit_depth": k} for k in (3, 8, 16, 32))]
)
def test_rounded_probabilities_are_no_fault(options, tmp_path):
    chances = np.random.default_rng(0).dirichlet([1, 1, 0.02], 500)
    chances[0] = np.nan
    path = bgen_file(tmp_path / "a.bgen", chances, **options)
    assert set(read_genotypes(path, bgen_ref="first").variants["REASON"]) == {""}


@pytest.mark.parametrize(
    ("options", "excess"),
    [
        ({"bit_depth": 8}, bytes([128, 128])),
        ({"bit_depth": 16}, struct.pack("<2H", 40_000, 30_000)),
        ({"layout": 1}, struct.pack("<3H", 20_000, 0, 20_000)),
    ],
)
@pytest.mark.parametrize("silenced", [logging.NOTSET, logging.CRITICAL])
def test_excess_probabilities_are_found_whatever_is_logged(options, excess, silenced, tmp_path):
    path = bgen_file(tmp_path / "a.bgen", np.eye(3), compression=None, **options)
    path.write_bytes(path.read_bytes()[: -len(excess)] + excess)
    logging.disable(silenced)
    try:
        assert list(read_genotypes(path, bgen_ref="first").variants["REASON"]) == ["", "", EXCESS]
    finally:
        logging.disable(logging.NOTSET)


def test_htslibs_errors_are_found_whatever_it_logs(tmp_path):
    set_level = pytest.importorskip("cyvcf2.cyvcf2").set_htslib_log_level
    path = write_records(tmp_path / "a.vcf", "a", ["1 5 . A G . . . GT 0/1"], ["##no value"])
    set_level(2)
    try:
        assert htslib._verbosity().value == 2, "cyvcf2 hides hts_verbose; mend htslib._verbosity."
        set_level(0)
        with pytest.raises(InputError, match="Could not parse the header line"):
            read_genotypes(path)
        assert htslib._verbosity().value == 0
    finally:
        set_level(3)


def test_a_panic_of_bed_reader_is_an_input_error(tmp_path, monkeypatch):
    class PanicException(BaseException):
        pass

    def panic(*_, **__):
        raise PanicException("out of bounds")

    path = write(tmp_path / "a.bed", Genotypes([[0]], ["a"]))
    path.write_bytes(b"\x6c\x1b\x00\x00")
    monkeypatch.setattr(pytest.importorskip("bed_reader").open_bed, "read", panic)
    with pytest.raises(InputError, match=r"a\.bed cannot be read .*out of bounds"):
        read_genotypes(path)

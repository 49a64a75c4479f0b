"""Loci: blocks of variants, each tested given what lies outside it."""

import numpy as np
import pandas as pd
import pytest

from cspcr_ppl import InputError, ReliabilityWarning, genetics
from cspcr_ppl.genetics.files import dosages
from tests.genetics.support import dense_calls, linked_calls, run, scan_of, siblings, study
from tests.support import public_data

pytestmark = pytest.mark.filterwarnings("ignore::cspcr_ppl.ReliabilityWarning")


def found(result):
    return result.loci[result.loci["Q"] < 0.01]


def holds(loci, snp):
    """`snp` counts from 0, and positions from 1."""
    return (loci["START"] <= snp + 1) & (snp + 1 <= loci["END"])


def commonest(calls, low, high):
    return low + int(calls[:, low:high].std(axis=0).argmax())


def test_loci_are_the_targets_and_name_their_variant():
    result = run(*study(snps=60))
    loci = result.loci
    assert list(loci)[:6] == ["CHROM", "START", "END", "LEAD", "P", "Q"]
    assert loci["BLOCK_START"].tolist() == [1, *(loci["BLOCK_END"][:-1] + 1)]
    assert loci["VARIANTS"].sum() == 60 and len(loci) > 3
    (locus,) = found(result).itertuples()  # snp4 moves V only in the source
    assert (locus.START, locus.END) == (12, 20) and locus.LEAD in ("snp12", "snp20")
    assert abs(locus.BETA) == pytest.approx(0.8, abs=3 * locus.SE)
    assert result.summary().startswith("Loci: 1 with Q < 0.05")


def test_a_signal_that_its_neighbours_hide_is_a_locus_and_a_warning():
    rng = np.random.default_rng(0)
    calls = dense_calls(rng, 360, 600)
    snp = commonest(calls, 250, 350)
    with pytest.warns(ReliabilityWarning, match="no such SNP"):
        result = scan_of(calls, 270, y=rng.normal(0.7 * calls[:, snp]))
    (locus,) = found(result).itertuples()
    assert locus.START <= snp + 1 <= locus.END and locus.END - locus.START < 100


def test_more_people_narrow_the_interval():
    rng = np.random.default_rng(0)
    calls = dense_calls(rng, 8000, 200)
    snp = commonest(calls, 80, 120)
    y = rng.normal(0.5 * calls[:, snp])
    small, large = (found(scan_of(calls[:n], n - 100, y=y[:n])) for n in (400, 8000))
    assert holds(small, snp).all() and holds(large, snp).all()
    assert (large["END"] - large["START"]).item() < (small["END"] - small["START"]).item()


def test_a_variant_that_tags_two_causes_does_not_stand_for_them():
    rng = np.random.default_rng(0)
    haplotypes = rng.random((2, 6000, 15)) < 0.2
    haplotypes[..., 7] = haplotypes[..., 2] | haplotypes[..., 12]
    calls = haplotypes.sum(axis=0)
    loci = found(scan_of(calls, 5900, y=rng.normal(0.25 * (calls[:, 2] + calls[:, 12]))))
    assert loci["LEAD"].item() == "snp8" and (holds(loci, 2) & holds(loci, 12)).item()


def test_a_strong_variant_that_was_filtered_out_lights_no_distant_block():
    rng = np.random.default_rng(0)
    calls = linked_calls(rng, 3000, np.full(1500, 0.3))
    calls[:, 20] = rng.binomial(2, 0.03, 3000)
    calls[:, [22, 1400]] = np.minimum(calls[:, [22, 1400]] + calls[:, [20]], 2)
    y = rng.normal(5 * calls[:, 20])
    assert np.corrcoef(calls[:, 1400], y)[0, 1] > 0.15
    result = scan_of(calls, 2000, y=y)
    assert result.table["VERDICT"][20] == "skipped"
    distant = result.loci.query("BLOCK_START <= 1401 <= BLOCK_END")
    assert holds(found(result), 20).any() and distant["P"].item() > 0.01


def test_linkage_that_only_the_source_has_makes_no_locus():
    rng = np.random.default_rng(0)
    calls = linked_calls(rng, 4000, np.full(900, 0.3))
    copied = (np.arange(4000) < 3000) & (rng.random(4000) < 0.6)
    calls[copied, 850] = calls[copied, 30]
    v = rng.normal(0.5 * calls[:, 30])
    result = scan_of(calls, 3000, v=v, y=rng.normal(v + 0.4 * calls[:, 30]))
    assert holds(found(result), 30).tolist() == [True]


def test_calls_that_stay_in_their_files_give_the_same_loci(monkeypatch):
    expected = run(*study()).loci
    monkeypatch.setattr(dosages, "_HELD_BYTES", 0)
    pd.testing.assert_frame_equal(run(*study()).loci, expected)


def test_families_widen_the_errors_by_what_siblings_share():
    rng = np.random.default_rng(0)
    calls, family = siblings(rng, 500, 4, 120)
    y = rng.normal(rng.normal(size=501)[family])  # Siblings' traits and genotypes correlate at 0.5.
    plain, related = (
        scan_of(calls, 1990, y=y, FID=family, options={"cluster": name}) for name in (None, "FID")
    )
    assert (related.table["SE"] / plain.table["SE"]).median() ** 2 == pytest.approx(1.75, abs=0.2)
    assert related.loci["P"].min() > plain.loci["P"].min()
    alone = scan_of(calls, 1990, y=y, FID=0, options={"cluster": "FID"})
    matters = plain.table["P"] < 0.09  # Without families, the others keep their plain result.
    np.testing.assert_allclose(alone.table["P"][matters], plain.table["P"][matters], rtol=0.01)
    with pytest.raises(InputError, match="only 5 families"):
        scan_of(calls, 1990, y=y, FID=1 + family % 5, options={"cluster": "FID"})


@pytest.mark.parametrize("reach", [5_000, 20_000, 100_000, 10**6])
def test_a_real_eqtl_is_found_in_a_region_of_any_width(reach):
    people = pd.read_csv(public_data("geuvadis_chr22/phenotypes.tsv"), sep="\t")
    place = 41_256_802
    result = genetics.scan(
        public_data("geuvadis_chr22/regionA.vcf.gz"),
        people,
        id="sample",
        population="pop",
        target="FIN",
        y="ENSG00000172404",
        region=f"22:{place - reach}-{place + reach}",
    )
    (locus,) = found(result).itertuples()
    assert locus.P < 1e-30 and locus.START <= place <= locus.END

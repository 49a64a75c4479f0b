"""Writing a scan's tables, in forms that other tools read."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from cspcr_ppl.genetics.chromosomes import chromosome_key
from cspcr_ppl.genetics.files.bgzf import write_blocks, write_end
from cspcr_ppl.runtime.files import atomic_path
from cspcr_ppl.runtime.writing import without_formulas, write_csv

_ROWS = 50_000  # This many rows are compressed at a time.
_SSF_CHROMOSOMES = {"X": "23", "Y": "24", "MT": "25"}


def write_table(table: pd.DataFrame, path: str | os.PathLike[str], missing: str = "NA") -> None:
    """Write tab-separated text whose first two columns are a chromosome and a position.

    A name that ends in .gz or .bgz gives blocked gzip, in the order that tabix needs.
    """
    table = table.mask(table == "")
    options = {"sep": "\t", "na_rep": missing, "float_format": "%.8g"}
    if Path(path).suffix.lower() not in (".gz", ".bgz"):
        write_csv(table, path, **options)
        return
    table = table.iloc[np.lexsort((table.iloc[:, 1], pd.factorize(table.iloc[:, 0])[0]))]
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        for start in range(0, max(len(table), 1), _ROWS):
            rows = without_formulas(table.iloc[start : start + _ROWS])
            text = rows.to_csv(index=False, header=not start, lineterminator="\n", **options)
            write_blocks(file, text.encode())
        write_end(file)


def gwas_ssf(table: pd.DataFrame, n: int) -> pd.DataFrame:
    """The tested variants in the GWAS Catalog's columns, of which the first eight are required."""
    tested = table[table["P"].notna()]
    chromosomes = tested["CHROM"].map(chromosome_key).replace(_SSF_CHROMOSOMES)
    ref, alt = tested["REF"].str.upper(), tested["ALT"].str.upper()
    return pd.DataFrame(
        {
            "chromosome": chromosomes,
            "base_pair_location": tested["POS"],
            "effect_allele": alt,
            "other_allele": ref,
            "beta": tested["BETA"],
            "standard_error": tested["SE"],
            "effect_allele_frequency": tested["AF_TARGET"],
            "p_value": tested["P"],
            "rsid": tested["ID"].where(tested["ID"].str.fullmatch(r"rs\d+")),
            "variant_id": chromosomes.str.cat([tested["POS"].astype(str), ref, alt], "_"),
            "n": n,
            "verdict": tested["VERDICT"],
        }
    )

"""Writing a scan's tables, in forms that other tools read."""

import datetime
import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cspcr_ppl.genetics.chromosomes import chromosome_key, chromosome_rank
from cspcr_ppl.genetics.files.bgzf import write_blocks, write_end
from cspcr_ppl.runtime.files import atomic_path, check_destination, write_text
from cspcr_ppl.runtime.version import VERSION
from cspcr_ppl.runtime.writing import without_formulas, write_csv

_ROWS = 50_000  # This many rows are compressed at a time.
_SSF_CHROMOSOMES = {"X": "23", "Y": "24", "MT": "25"}


def write_table(table: pd.DataFrame, path: str | os.PathLike[str], missing: str = "NA") -> None:
    """Write tab-separated text whose first two columns are a chromosome and a position.

    A name that ends in .gz or .bgz gives blocked gzip, in the order that tabix needs.
    """
    table = table.replace("", missing)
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


def metadata_path(path: str | os.PathLike[str]) -> Path:
    return Path(f"{os.fspath(path)}-meta.yaml")


def write_gwas_ssf(
    table: pd.DataFrame, path: str | os.PathLike[str], study: Mapping[str, Any]
) -> None:
    """The marginal effects, and beside them the metadata, which has the file's checksum."""
    beside = check_destination(metadata_path(path))
    write_table(_gwas_ssf(table), path, missing="#NA")
    with Path(path).open("rb") as file:
        checksum = hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False))
    fields = {
        **study,
        "coordinate_system": "1-based",
        "data_file_name": Path(path).name,
        "file_type": "GWAS-SSF v1.0",
        "data_file_md5sum": checksum.hexdigest(),
        "analysis_software": f"cspcr-ppl {VERSION}",
        "is_harmonised": False,
        "is_sorted": True,
    }
    # JSON is YAML too, and keeps a user's names as text.
    lines = [f"{name}: {json.dumps(value)}\n" for name, value in fields.items()]
    write_text(beside, f"date_metadata_last_modified: {datetime.date.today()}\n{''.join(lines)}")


def _gwas_ssf(table: pd.DataFrame) -> pd.DataFrame:
    """In the GWAS Catalog's columns, of which the first eight are required."""
    usable = table[table["MARGINAL_P"].notna()]
    ranks = {name: chromosome_rank(name) for name in usable["CHROM"].unique()}
    order = {name: sorted(ranks.values()).index(rank) for name, rank in ranks.items()}
    usable = usable.iloc[np.lexsort((usable["POS"], usable["CHROM"].map(order)))]
    chromosomes = usable["CHROM"].map(chromosome_key).replace(_SSF_CHROMOSOMES)
    ref, alt = usable["REF"].str.upper(), usable["ALT"].str.upper()
    columns = {
        "chromosome": chromosomes,
        "base_pair_location": usable["POS"],
        "effect_allele": alt,
        "other_allele": ref,
        "beta": usable["MARGINAL_BETA"],
        "standard_error": usable["MARGINAL_SE"],
        "effect_allele_frequency": usable["AF_TARGET"],
        "p_value": usable["MARGINAL_P"],
        "rsid": usable["ID"].where(usable["ID"].str.fullmatch(r"rs\d+")),
        "variant_id": chromosomes.str.cat([usable["POS"].astype(str), ref, alt], "_"),
        "n": usable["N"],
        "verdict": usable["MARGINAL_VERDICT"],
        "n_eff": usable["N_EFF"],
    }
    if "N_CASES" in usable:
        columns |= {"n_cases": usable["N_CASES"], "odds_ratio": usable["MARGINAL_OR"]}
    return pd.DataFrame(columns)

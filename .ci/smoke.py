"""Use each command and each dependency once. It writes its files to the current folder."""

import json
import subprocess
import sys
from pathlib import Path

import formulaic
import numpy as np
import pandas as pd
import pyreadstat
import rdata
from bed_reader import to_bed
from sklearn.ensemble import RandomForestClassifier

import cspcr_ppl as cs


def cspcr(arguments):
    command = [Path(sys.executable).with_name("cspcr"), *arguments.split()]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def simulate():
    """The dose moves the marker only in the target, and the third SNP moves the outcome."""
    rng = np.random.default_rng(0)
    calls = rng.binomial(2, 0.3, (900, 8))
    table = pd.DataFrame({"id": range(900), "wave": ["early"] * 600 + ["late"] * 300})
    table["age"], table["dose"] = rng.normal(50, 8, 900).round(), rng.integers(2, size=900)
    table["marker"] = rng.normal(table.dose * (table.wave == "late")).round(3)
    table["pain"] = rng.normal(table.marker + calls[:, 2]).round(3)
    return table, calls


def check_help_and_demo():
    for command in ("", "test", "scan", "demo", "reproduce"):
        assert "Usage:" in cspcr(f"{command} --help")
    assert "source-only" in cspcr("demo --replicates 2")


def check_tables(table):
    table.to_csv("table.csv", index=False)
    table.to_parquet("table.parquet")
    table.to_excel("table.xlsx", index=False)
    pyreadstat.write_sav(table, "table.sav")
    rdata.write_rds("table.rds", table)
    roles = "--population wave --target late --x dose --y pain --z age --v marker"
    pvalues = set()
    for name in ("table.csv", "table.parquet", "table.xlsx"):
        pvalues.add(json.loads(cspcr(f"test {name} {roles} --json --report {name}.html"))["pvalue"])
        assert "</html>" in Path(f"{name}.html").read_text()
    assert len(pvalues) == 1 and min(pvalues) < 0.01, pvalues

    for name in ("table.sav", "table.rds"):
        assert cs.read_table(name).to_dict("list") == table.to_dict("list"), name

    words = "город,возраст\n" + "Москва и область,31\nНижний Новгород,45\n" * 20
    Path("legacy.csv").write_bytes(words.encode("cp1251"))
    assert list(cs.read_table("legacy.csv")) == ["город", "возраст"]


def check_scans(table, calls):
    properties = {"iid": table.id.astype(str), "chromosome": ["1"] * 8, "bp_position": range(1, 9)}
    to_bed("calls.bed", calls.astype(float), properties)
    lines = [
        "##fileformat=VCFv4.2",
        '##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">',
        "\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *properties["iid"]]),
    ]
    for position, row in enumerate(np.array(["0/0", "0/1", "1/1"])[calls.T], 1):
        lines.append("\t".join([f"1\t{position}\t.\tA\tG\t.\t.\t.\tGT", *row]))
    Path("calls.vcf").write_text("\n".join(lines) + "\n")
    roles = "--phenotypes table.csv --id id --population wave --target late --y pain --v marker"
    for options in ("calls.bed --plot scan.png", "calls.vcf --window 2 --jobs 2 --checkpoint kept"):
        cspcr(f"scan --genotypes {options} {roles} --out scan.tsv")
        found = pd.read_csv("scan.tsv", sep="\t")
        assert found.POS[found.P.idxmin()] == 3, found


def check_python_api(table):
    source, target = (
        cs.Data.from_frame(rows, x="dose", z="age", v="marker") for _, rows in table.groupby("wave")
    )
    ratio = cs.models.estimate_ratio(
        source, target, roles="z", classifier=RandomForestClassifier(5), rng=0
    )
    assert abs(ratio(source.z).mean() - 1) < 0.1
    model = cs.CovariateModel(x=cs.models.Logistic(), v=cs.models.Linear()).fit(source, rng=0)
    cs.to_arviz(model, "v").to_netcdf("posterior.nc")
    assert formulaic.model_matrix("0 + bs(age, df=4) + age:dose", table).shape == (900, 5)


if __name__ == "__main__":
    people, genotypes = simulate()
    check_help_and_demo()
    check_tables(people)
    check_scans(people, genotypes)
    check_python_api(people)
    print("The smoke test passed.")

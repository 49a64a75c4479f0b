import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from cspcr_ppl import InputError, ReliabilityWarning, genetics
from cspcr_ppl.genetics import Genotypes, first_pass, leaders, second_pass, signals, windows
from tests.genetics.support import linked_calls, run, study
from tests.support import public_data

GENOTYPES, FRAME = study()
IN_TARGET = (FRAME["group"] == "target").to_numpy()


@pytest.fixture(scope="module")
def result():
    return run(GENOTYPES, FRAME)


def with_calls(calls, **columns):
    variants = Genotypes(calls, GENOTYPES.samples).variants.assign(**columns)
    return Genotypes(calls, GENOTYPES.samples, variants)


@pytest.mark.parametrize("options", [{}, {"window": 4}, {"x_model": "hmm", "region": "1:3-20"}])
def test_it_finds_what_matters_in_the_target(options):
    table = run(GENOTYPES, FRAME, **options).table.set_index("ID")
    assert list(table.index[table["P"] < 1e-4]) == ["snp12", "snp20"]
    assert list(table["DIRECTION"][["snp12", "snp20"]]) == ["+", "-"]
    errors = (table["BETA"] - pd.Series({"snp4": 0, "snp12": 0.8, "snp20": -0.8})) / table["SE"]
    assert errors.abs().max() < 3


def test_without_v_it_finds_what_matters_in_the_source_and_says_so():
    found = run(GENOTYPES, FRAME.drop(columns="v"))
    assert set(found.top(2)["ID"]) == {"snp4", "snp20"}
    assert "With no V" in found.summary()


def test_binary_traits_several_surrogates_and_text_covariates():
    rng = np.random.default_rng(1)
    frame = FRAME.assign(
        y=np.where(FRAME["y"] > 0, "ill", "healthy"),
        smoker=rng.choice(["yes", "no"], len(FRAME)),
        site=rng.choice(["north", "south", "east"], len(FRAME)),
        age=rng.normal(50, 9, len(FRAME)),
    )
    top = run(GENOTYPES, frame, v=["v", "smoker"], z=["site", "age"]).top(2).set_index("ID")
    assert top["DIRECTION"].to_dict() == {"snp12": "+", "snp20": "-"}


def test_order_units_and_allele_coding_do_not_matter(result):
    frame = FRAME.assign(v=1e6 - 1e3 * FRAME["v"], y=1e-4 * FRAME["y"]).sample(
        frac=1, random_state=0
    )
    table = run(with_calls(2 - GENOTYPES.calls), frame).table
    np.testing.assert_allclose(table["P"], result.table["P"], rtol=0.01)
    np.testing.assert_allclose(table["BETA"], -1e-4 * result.table["BETA"], rtol=0.01)


def test_corrections(result):
    p = result.table["P"]
    bh = np.array([min(1, (p * 30 / p.rank())[p >= value].min()) for value in p])
    expected = {"bh": bh, "by": bh * (1 / np.arange(1, 31)).sum(), "bonferroni": 30 * p}
    for name, q in expected.items():
        np.testing.assert_allclose(run(GENOTYPES, FRAME, correction=name).table["Q"], q.clip(0, 1))
    assert result.inflation == pytest.approx(np.median(stats.chi2.isf(p, 1)) / stats.chi2.median(1))


def test_every_variant_has_a_row_and_a_reason():
    calls, rng = GENOTYPES.calls.copy(), np.random.default_rng(0)
    calls[:, 0] = 0
    calls[IN_TARGET, 1] = rng.random(400) < 0.02
    calls[:200, 2] = -1
    calls[:, 6] = 2 - calls[:, 5]
    calls[IN_TARGET, 9] = calls[IN_TARGET, 8]
    table = run(with_calls(calls), FRAME).table
    assert table["REASON"][table["P"].isna()].to_dict() == {
        0: "monomorphic in the source",
        1: "MAF below 0.05 in the target",
        2: "too many missing calls in the source",
        6: "represented by snp6",
        8: "determined by its neighbours or the other columns",
        9: "determined by its neighbours or the other columns",
    }
    assert (table["MEMBERS"][5], table["CLUSTER"][6]) == ("snp7", "snp6")
    with pytest.raises(InputError, match="No variant could be tested: 30 with 'monomorphic"):
        run(with_calls(0 * calls), FRAME)


def test_clusters_are_tight_and_representatives_are_apart(monkeypatch):
    monkeypatch.setattr(leaders, "_BATCH", 16)
    rng = np.random.default_rng(0)
    calls = linked_calls(rng, 1300, np.full(60, 0.4), correlation=0.98)
    calls[rng.random(calls.shape) < 0.03] = -1
    chromosomes = np.repeat(["1", "2"], 30)
    table = run(with_calls(calls, CHROM=chromosomes), FRAME).table
    ld = pd.DataFrame(np.where(calls < 0, np.nan, calls)[~IN_TARGET]).corr().to_numpy() ** 2
    ld *= chromosomes[:, None] == chromosomes
    chosen = pd.Index(table["ID"]).get_indexer(table["CLUSTER"])
    assert ld[chosen, range(60)].min() >= 0.5
    assert np.triu(ld[np.ix_(*[np.unique(chosen)] * 2)], 1).max() < 0.5


@pytest.mark.parametrize("kind", ["dominance", "filtered out"])
def test_a_strong_effect_outside_the_design_does_not_leak(kind, monkeypatch):
    rng = np.random.default_rng(0)
    calls = linked_calls(rng, 1300, np.tile([0.5, 0.12], 6), correlation=0.9)
    effect = calls[:, 4] == 2
    if kind == "filtered out":
        effect, calls[IN_TARGET, 4] = calls[:, 4].copy(), 0
    frame = FRAME[["id", "group"]].assign(y=6 * effect + rng.normal(size=1300))
    assert run(with_calls(calls), frame).table["P"].drop(4).min() > 1e-3
    if kind == "filtered out":
        monkeypatch.setattr(windows, "STRONG_T", np.inf)
        monkeypatch.setattr(signals, "_MOST_SIGNALS", 0)
        assert run(with_calls(calls), frame).table["P"].drop(4).min() < 1e-6


def test_ranks_go_on_where_p_underflows():
    genotypes, frame = study(source=3000)
    frame["y"] += 30 * genotypes.calls[:, 0] + 20 * genotypes.calls[:, 25]
    top = run(genotypes, frame.drop(columns="v")).top(2)
    assert list(top["ID"]) == ["snp1", "snp26"]
    assert (top["P"] > 0).all()
    assert top["LOG10P"].min() > 400


def test_doubtful_results_are_marked():
    far = run(GENOTYPES, FRAME.assign(v=FRAME["v"] + 4 * IN_TARGET)).table
    assert "ok" not in set(far["VERDICT"])
    huge = FRAME.assign(v=FRAME["v"] + 12 * IN_TARGET * GENOTYPES.calls[:, 11])
    assert run(GENOTYPES, huge).table["VERDICT"][11] != "ok"


def test_hidden_structure_raises_a_warning_and_labelled_structure_is_adjusted_for():
    rng = np.random.default_rng(0)
    north = rng.random(1300) < 0.5
    calls = rng.binomial(2, np.where(north[:, None], 0.3, 0.4), (1300, 150))
    frame = FRAME[["id", "group"]].assign(y=2 * north + rng.normal(size=1300))
    with pytest.warns(ReliabilityWarning, match="inflation factor"):
        run(with_calls(calls), frame, window=10)
    frame["group"] = np.select([IN_TARGET, north], ["target", "north"], "south")
    assert not run(with_calls(calls), frame, window=10).warnings


def test_people_left_out_are_reported():
    frame = FRAME.drop(index=0)
    frame.loc[1, "y"] = frame.loc[1000, "v"] = np.nan
    frame.loc[2, "id"], frame.loc[3, "group"] = "stranger", None
    found = run(GENOTYPES, frame)
    assert dict(found.excluded.to_numpy()) == {
        "p0000": "no phenotypes",
        "p0001": "missing y",
        "p0002": "no phenotypes",
        "stranger": "no genotypes",
        "p0003": "missing group",
        "p1000": "missing v",
    }
    assert (found.n_source, found.n_target) == (896, 399)
    assert "Left out 1 with no genotypes: 'stranger'" in found.summary()


def test_a_wild_value_is_pulled_in_and_reported():
    found = run(GENOTYPES, FRAME.assign(y=FRAME["y"].mask(FRAME.index == 5, -9999)))
    assert set(found.top(2)["ID"]) == {"snp12", "snp20"}
    assert "Pulled 1 extreme" in found.summary()


def test_a_small_target_narrows_the_window():
    found = run(GENOTYPES, FRAME[:940])
    assert "too few people for a window of 50" in found.summary()
    assert found.table["P"].notna().all()


def test_two_files_are_aligned(result):
    def part(people, calls, variants):
        return Genotypes(calls[people], GENOTYPES.samples[people], variants)

    source = part(~IN_TARGET, GENOTYPES.calls, GENOTYPES.variants)
    calls, variants = GENOTYPES.calls.copy(), GENOTYPES.variants.assign(CHROM="chr1")
    for snp, alleles in {11: "GA", 12: "TC", 19: "CT"}.items():
        variants.loc[snp, ["REF", "ALT"]] = list(alleles)
    calls[:, [11, 19]] = 2 - calls[:, [11, 19]]
    found = run(source, FRAME, target_genotypes=part(IN_TARGET, calls[:, ::-1], variants[::-1]))
    pd.testing.assert_frame_equal(found.table, result.table)
    assert "2 with REF and ALT swapped, 2 on the other strand" in found.summary()

    source.variants.loc[0, "ALT"] = variants.loc[0, "ALT"] = "T"
    variants.loc[1, "ALT"], variants.loc[29, "POS"] = "C", 99
    target = part(IN_TARGET, calls, variants)
    table = run(source, FRAME, target_genotypes=target).table
    assert table.loc[table["P"].isna(), ["POS", "REASON"]].to_numpy().tolist() == [
        [1, "strand-ambiguous alleles"],
        [2, "other alleles in the target's file"],
        [2, "no match in the source's file"],
        [30, "absent from the target's file"],
        [99, "no match in the source's file"],
    ]
    assert run(source, FRAME, target_genotypes=target, same_strand=True).table["P"][0] > 0


def test_results_are_the_same_on_workers_and_after_resuming(tmp_path, monkeypatch):
    monkeypatch.setattr(first_pass, "_MOST_LEADERS", 5)

    def table(**options):
        return run(GENOTYPES, FRAME, window=8, **options).table

    def interrupt(finished, total):
        if finished == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        table(checkpoint=tmp_path, progress=interrupt)
    seen = []
    resumed = table(checkpoint=tmp_path, n_jobs=2, progress=lambda *counts: seen.append(counts))
    assert seen[0] == (2, 3)
    pd.testing.assert_frame_equal(resumed, table(), check_exact=True)
    monkeypatch.setattr(second_pass, "Products", None)  # The second pass is stored too.
    pd.testing.assert_frame_equal(resumed, table(checkpoint=tmp_path), check_exact=True)
    calls = GENOTYPES.calls.copy()
    calls[0, -1] = (calls[0, -1] + 1) % 3
    for genotypes, frame in [(with_calls(calls), FRAME), (GENOTYPES, FRAME.assign(y=-FRAME["y"]))]:
        with pytest.raises(InputError, match="other data"):
            run(genotypes, frame, window=8, checkpoint=tmp_path)


def test_dask_gives_the_same_table(result):
    distributed = pytest.importorskip("distributed")
    options = {
        "processes": False,
        "protocol": "tcp",
        "dashboard_address": "127.0.0.1:0",
        "host": "127.0.0.1",
    }
    with distributed.Client(**options), joblib.parallel_config(backend="dask"):
        pd.testing.assert_frame_equal(run(GENOTYPES, FRAME).table, result.table, check_exact=True)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"id": "twin"}, {}, "row 1: the ID 'twin' appears twice"),
        ({"id": range(1300)}, {}, "No ID in column 'id'"),
        ({"y": 1.0}, {}, "'y' hardly varies"),
        ({"y": np.resize(list("abc"), 1300)}, {}, "numbers or two categories"),
        ({"y": 2 * FRAME["v"]}, {}, "no noise in the source's Y"),
        ({"v": FRAME["v"].mask(IN_TARGET, 0)}, {}, "no noise in the target's V"),
        ({"v": FRAME["v"].mask(IN_TARGET)}, {}, "Left out 400 with missing v"),
        ({"v": FRAME["v"].mask(FRAME.index > 910)}, {}, "target must have at least 24"),
        ({"age": -FRAME["v"]}, {"z": "age"}, "determined by the other columns"),
        ({}, {"z": "v"}, "given twice"),
        ({}, {"y": "height"}, "no column 'height'"),
        ({}, {"target": "AFR"}, "No row has 'AFR'"),
        ({}, {"maf": 5}, "maf must be between"),
        ({}, {"window": 0}, "window must be"),
        ({}, {"correction": "holm"}, "one of bh, by, bonferroni"),
    ],
)
def test_bad_input(change, options, message):
    with pytest.raises(InputError, match=message):
        run(GENOTYPES, FRAME.assign(**change), **options)


@pytest.mark.parametrize("columns", [{"POS": range(30, 0, -1)}, {"CHROM": ["1", "2"] * 15}])
def test_unsorted_variants_are_refused(columns):
    with pytest.raises(InputError, match="must be sorted"):
        run(with_calls(GENOTYPES.calls, **columns), FRAME)


def test_names_stay_text_in_the_plot(tmp_path):
    names = [f"$\\bad{{{k}$" for k in range(30)]
    figure = run(with_calls(GENOTYPES.calls, ID=names, CHROM="$^$"), FRAME).plot()
    figure.savefig(tmp_path / "scan.png", dpi=30)
    assert {text.get_text().strip() for text in figure.axes[1].texts} == {names[11], names[19]}


def test_a_real_eqtl_ranks_first():
    pytest.importorskip("cyvcf2")
    files = (public_data(f"geuvadis_chr22/{name}") for name in ("regionA.vcf.gz", "phenotypes.tsv"))
    found = genetics.scan(*files, id="sample", population="pop", target="FIN", y="ENSG00000172404")
    assert found.top(1)["ID"].item() == "22_41256802"
    assert found.top(1)["P"].item() < 5e-8

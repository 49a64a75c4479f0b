"""The same people give the same answer, however their table is held, labelled or coded."""

import io
import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from typer.testing import CliRunner

import cspcr_ppl as cs
from cspcr_ppl.cli.main import app
from tests.tables.writers import WRITERS, coded

pytestmark = pytest.mark.filterwarnings("ignore::cspcr_ppl.ReliabilityWarning")
ROLES = {"x": "drug", "y": "pain", "z": ["age", "smokes"], "v": "marker"}
FLAGS = "--x drug --y pain --z age,smokes --v marker --population wave --json"


def trial(n=600):
    """Only the drug with the middle code acts, so a trend in the codes would miss it."""
    rng = np.random.default_rng(0)
    arm, age = rng.integers(3, size=n), rng.integers(40, 81, n)
    marker = rng.normal(size=n).round(3)
    return pd.DataFrame(
        {
            "wave": pd.Categorical.from_codes(np.arange(n) * 2 // n, ["early", "late"]),
            "drug": pd.Categorical.from_codes(arm, ["warfarin", "aspirin", "heparin"]),
            "age": age,
            "smokes": pd.Categorical.from_codes(rng.integers(2, size=n), ["Yes", "No"]),
            "marker": np.where(np.arange(n) % 50 == 0, np.nan, marker),
            "pain": rng.normal(marker + age / 20 + 0.5 * (arm == 1)).round(3),
        }
    )


TRIAL = trial()


def run(table, **options):
    return cs.shifted_ci_test(table[:300], table[300:], **ROLES | options, rng=0)


def answer(result):
    return result.pvalue, result.effects, result.rows, result.diagnostics.verdict


def through_stata(frame, **options):
    frame.to_stata(file := io.BytesIO(), write_index=False, **options)
    return pd.read_stata(io.BytesIO(file.getvalue()))


def command(path, more):
    done = CliRunner().invoke(app, ["test", str(path), *f"{FLAGS} {more}".split()])
    if done.exception:
        raise done.exception
    return json.loads(done.stdout)


@pytest.fixture(scope="module")
def expected():
    return run(TRIAL)


@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_gives_one_result(kind, expected, tmp_path):
    WRITERS[kind](TRIAL, path := tmp_path / f"trial.{kind}")
    assert answer(run(cs.read_table(path))) == answer(expected)


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda frame: pl.from_pandas(frame).lazy(),
        lambda frame: pl.from_pandas(frame).with_columns(pl.col("drug").cast(pl.String)),
        lambda frame: pa.Table.from_pandas(frame.set_index("age")),
        pa.RecordBatch.from_pandas,
        lambda frame: pl.from_pandas(frame).to_arrow(),
    ],
)
def test_every_frame_gives_one_result(convert, expected):
    assert answer(run(convert(TRIAL))) == answer(expected)


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_data_and_models_take_other_frames_with_their_names(convert):
    frame = TRIAL.dropna().astype({"smokes": str})
    roles = {"x": "pain", "z": ["marker", "smokes", "age"]}
    usual, table = cs.Data.from_frame(frame, **roles), convert(frame)
    by_columns = cs.Data(x=table["pain"], z=convert(frame[roles["z"]]))
    by_dict = cs.Data(x=table["pain"], z={name: table[name] for name in roles["z"]})
    for data in (cs.Data.from_frame(table, **roles), by_columns, by_dict):
        assert data.z_names == ["marker", "smokes=Yes", "age"]
        np.testing.assert_array_equal(np.c_[data.x, data.z], np.c_[usual.x, usual.z])
    model = cs.CovariateModel(x=cs.models.Linear()).fit(usual, rng=0)
    shuffled = convert(frame[roles["z"][::-1]])
    np.testing.assert_array_equal(
        model.counterfeits(shuffled, 2, rng=0), model.counterfeits(frame[roles["z"]], 2, rng=0)
    )
    ratio = cs.models.estimate_ratio(usual[:300], usual[300:], roles="z", rng=0)
    design = pd.DataFrame(usual.z, columns=usual.z_names)
    np.testing.assert_array_equal(ratio(convert(design.iloc[:, ::-1])), ratio(usual.z))


def test_what_is_no_table_is_refused():
    with pytest.raises(cs.InputError, match="polars or Arrow table, for the source table, got str"):
        cs.shifted_ci_test("a.csv", TRIAL, **ROLES)


def test_an_order_is_stated_and_can_be_overridden(expected):
    frame = through_stata(TRIAL)
    assert "ordered: 'warfarin' < 'aspirin' < 'heparin'" in run(frame).notes[0]
    overridden = run(frame, categorical=["drug"])
    assert answer(overridden) == answer(expected)
    assert "ordered" not in " ".join(overridden.notes)
    assert "ordered: 1 < 2 < 3" in run(coded(TRIAL)[0]).notes[0]


def test_a_labelled_outcome_has_an_order_only_if_the_user_says_so(tmp_path):
    grades = pd.qcut(TRIAL["pain"], 3, ["none", "mild", "bad"])
    TRIAL.assign(pain=grades).to_stata(path := tmp_path / "t.dta")
    with pytest.raises(cs.InputError, match=r"unordered.*families=\{'pain': 'ordinal'\}"):
        command(path, "--target late")
    found = command(path, "--target late --family pain=ordinal")
    assert found["pvalue"] == run(TRIAL.assign(pain=grades)).pvalue


@pytest.mark.parametrize("label", ["80 or older", "80+", "≥80", "80 years and over"])
def test_a_top_coded_number_stays_a_number(label, expected, tmp_path):
    frame = TRIAL.astype({"age": "int32"})
    options = {"value_labels": {"age": {80: label}}, "version": 118}
    frame.to_stata(tmp_path / "t.dta", **options)
    for table in (cs.read_table(tmp_path / "t.dta"), through_stata(frame, **options)):
        result = run(table, categorical="drug")
        assert answer(result) == answer(expected)
        assert any("'age'" in note and repr(label) in note for note in result.notes)
        data = cs.Data.from_frame(table, x="pain", z=["age", "marker"], missing="indicate")
        np.testing.assert_array_equal(data.z[:, 0], TRIAL["age"])


@pytest.mark.parametrize("label", ["Refused", "Refused in wave 2", "50 or older"])
def test_a_label_that_hides_its_number_is_never_guessed(label):
    frame = through_stata(TRIAL.astype({"age": "int32"}), value_labels={"age": {80: label}})
    with pytest.raises(cs.InputError, match=f"'age' holds numbers, but has '{label}'"):
        run(frame)
    blanked = run(TRIAL.assign(age=TRIAL["age"].where(TRIAL["age"] < 80)))
    assert answer(run(frame, na_values=[label], categorical="drug")) == answer(blanked)


@pytest.mark.parametrize("name", ["pain", "age", "marker", "dose", "weight"])
def test_a_code_is_a_finding_until_it_is_declared(name):
    rng = np.random.default_rng(1)
    frame = TRIAL.assign(dose=rng.normal(size=600), weight=rng.uniform(1, 2, 600))
    options = {"x": "dose", "row_weights": "weight"}
    rows = np.arange(600) % 25 == 1
    holed = frame.assign(**{name: frame[name].mask(rows, 9999)})
    (finding,) = [f for f in run(holed, **options).diagnostics.findings if "codes" in f.name]
    assert finding.level == "unreliable" and f"'{name}' has 9999 in 24 of" in finding.advice
    if name == "weight":
        with pytest.raises(cs.InputError, match="'weight', row 1 of the source table: a missing"):
            run(holed, **options, na_values=[9999])
        return
    blanked = run(frame.assign(**{name: frame[name].mask(rows)}), **options)
    for na_values in ([9999], 9999, {name.upper(): ["9999.0"]}):
        assert answer(run(holed, **options, na_values=na_values)) == answer(blanked)


def test_na_values_match_words_text_and_single_precision():
    rows = np.arange(600) % 25 == 1
    frame = TRIAL.assign(
        drug=TRIAL["drug"].astype(object).mask(rows, "Unknown "),
        age=TRIAL["age"].astype(str).mask(rows, "-9.0"),
        pain=TRIAL["pain"].mask(rows, 99.9).astype("float32"),
    )
    result = run(frame, na_values=["unknown", -9, 99.9, 777])
    assert [note for note in result.notes if " as missing" in note or "na_values" in note] == [
        "Read 'unknown' as missing in 24 rows of 'drug'.",
        "Read '99.9' as missing in 24 rows of 'pain'.",
        "Read '-9' as missing in 24 rows of 'age'.",
        "na_values has '777', which matched no value.",
    ]
    assert frame["age"][1] == "-9.0"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"na_values": {"pian": [9]}}, "no column 'pian'.*na_values.*Did you mean 'pain'"),
        ({"na_values": [[9]]}, "na_values must be a list"),
        ({"na_values": {"age": 41}, "cluster": "age", "z": []}, "'age', row .* names no cluster"),
    ],
)
def test_bad_na_values(options, message):
    with pytest.raises(cs.InputError, match=message):
        run(TRIAL, **options)


def test_the_command_takes_codes_and_labels(tmp_path):
    frame, labels = coded(TRIAL)
    frame.loc[:9, "wave"], frame.loc[10:19, "drug"], frame.loc[20:29, "age"] = -9, -9, 998
    frame.loc[30:39, "pain"] = -999
    for name, texts in {
        "wave": {-9: "lost"},
        "drug": {-9: "lost"},
        "age": {998: "Refused"},
    }.items():
        labels[name] = labels.get(name, {}) | texts
    pyreadstat.write_sav(frame, path := tmp_path / "t.sav", variable_value_labels=labels)
    kept = TRIAL.assign(pain=TRIAL["pain"].mask(frame["pain"] == -999))
    expected = cs.shifted_ci_test(kept[30:300], kept[300:], **ROLES, rng=0).pvalue
    for more in ("late --na -9,998,-999", "2 --na -9 --na age=refused --na pain=-999,-998"):
        assert command(path, f"--target {more}")["pvalue"] == expected


def test_the_command_keeps_long_cluster_ids_apart(tmp_path):
    frame = TRIAL.assign(home=10**18 + np.arange(600) // 3)
    frame.to_csv(path := tmp_path / "t.csv", index=False)
    expected = run(frame, cluster="home").pvalue
    assert command(path, "--target late --cluster home")["pvalue"] == expected


def test_yes_and_no_are_named_as_they_were_written():
    result = run(TRIAL, x="smokes", z="age")
    assert result.effect.contrast == "'smokes' = 'Yes' against 'No'"
    numeric = run(TRIAL.assign(smokes=1 * (TRIAL["smokes"] == "Yes")), x="smokes", z="age")
    assert result.effect.estimate == numeric.effect.estimate
    stata = run(through_stata(TRIAL), x="smokes", z="age")
    assert stata.effect == result.effect


@pytest.mark.parametrize("reference", ["rows", "models"])
@pytest.mark.parametrize(
    "roles",
    [{}, {"categorical": "smokes"}, {"z": "age", "v": "smokes"}, {"z": "age", "x": "smokes"}],
)
def test_a_yes_that_only_the_target_has_is_named_as_written(roles, reference):
    frame = TRIAL.assign(smokes=TRIAL["smokes"].mask(TRIAL["wave"] == "early", "No"))
    with pytest.raises(cs.InputError, match="'No'" if "x" in roles else "'Yes'"):
        run(frame, **roles, reference=reference)

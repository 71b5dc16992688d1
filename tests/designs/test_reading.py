import shlex

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest
from numpy.testing import assert_allclose

import bicens as bc
from bicens._cli.main import main
from design_samples import EXPECTED, JACKKNIFE, STRATIFIED, SURVEY

pytestmark = pytest.mark.filterwarnings("ignore:Column .* has only")
Y = bc.Exact("y")
# As in NHANES, the clusters of every stratum have the same labels.
NESTED = SURVEY.with_columns(cluster=(pl.col("cluster") - 1) % 5)
LONELY = NESTED.filter((pl.col("stratum") != 3) | (pl.col("cluster") == 0))
TOBIT = ["--formula", "y ~ x", "--censored-above", "y=100"]


def error(rows, **design):
    return bc.npmle(rows, Y, **design).tidy([1.5], inference="information")["std_error"][0]


@pytest.mark.parametrize("kind", [pl.Int8, pl.Float64, pl.String, pl.Categorical])
def test_a_clusters_label_is_read_within_its_stratum(kind):
    labels = pl.col("stratum", "cluster")
    rows = NESTED.with_columns(
        (labels.cast(pl.String) if kind == pl.Categorical else labels).cast(kind)
    )
    assert error(rows, **STRATIFIED) == pytest.approx(0.058311881)


@pytest.mark.parametrize(
    "columns", [cs.starts_with("rw"), pl.col("^rw.*$"), [f"RW{it}" for it in range(20, 0, -1)]]
)
def test_replicates_are_listed_or_selected(columns):
    assert error(SURVEY, **JACKKNIFE | {"replicates": columns}) == pytest.approx(0.058311881)


def test_counts_within_strata_are_repeated_rows():
    rows = SURVEY.with_columns(count=pl.col("period") % 3)
    repeated = rows[np.repeat(np.arange(198), rows["count"])]
    counted = error(rows, strata="stratum", weights="count", weight_type="frequency")
    assert counted == pytest.approx(error(repeated, strata="stratum"))
    assert counted == pytest.approx(error(repeated.lazy(), strata="stratum"))


def test_a_row_without_its_stratum_is_left_out_and_counted():
    rows = SURVEY.with_columns(stratum=pl.when(pl.col("period") > 1).then("stratum"))
    with pytest.warns(bc.DataWarning, match=r"Left out \d+ of the 198 rows.*'stratum'"):
        assert error(rows, **STRATIFIED) == error(rows.drop_nulls(), **STRATIFIED)


@pytest.mark.parametrize(
    ("rows", "named", "design"),
    [
        (LONELY, "stratum 3,", "16 clusters in 3 strata"),
        (NESTED.filter(cluster=0), "strata 1, 2, 3, 4,", "4 clusters, 3 degrees"),
    ],
)
def test_a_lonely_cluster_is_named_and_the_remedy_works(rows, named, design, tmp_path, capsys):
    with pytest.raises(bc.DataError, match=f"single cluster in {named}") as raised:
        bc.npmle(rows, Y, **STRATIFIED, by=pl.col("x") > 0)
    remedy = eval(f"dict(strata={str(raised.value).partition('strata=')[2]})")
    assert design in bc.npmle(rows, Y, **STRATIFIED | remedy, weight_type="sampling").summary()

    rows.write_csv(path := tmp_path / "rows.csv")
    command = ["npmle", str(path), "--exact", "y", "--cluster", "cluster", "--strata", "stratum"]
    assert main(command) != 0
    said = " ".join(capsys.readouterr().err.split())
    assert main([*command, *shlex.split(said[said.index("--merge-strata") :])]) == 0
    assert design in capsys.readouterr().out


@pytest.mark.parametrize("design", [STRATIFIED, JACKKNIFE])
def test_a_group_within_one_cluster_fails_alone(design):
    with pytest.warns(bc.DataWarning):
        fits = bc.npmle(SURVEY, Y, **design, by=pl.col("cluster") == 1)
    assert list(fits) == [False]
    assert "in one cluster" in str(fits.failures[True])


@pytest.mark.parametrize(
    ("design", "message"),
    [
        (JACKKNIFE | {"replicate_scale": None}, "4/20 for successive differences"),
        (JACKKNIFE | {"replicate_scale": [1, 2]}, "one for each of the 20"),
        (JACKKNIFE | {"replicate_scale": -1}, "positive number"),
        (JACKKNIFE | {"replicate_scale": "brr"}, "positive number"),
        (JACKKNIFE | {"replicates": "rw1"}, "gives 1 column,"),
        (JACKKNIFE | {"replicates": "^absent.*$"}, "gives 0 columns"),
        (JACKKNIFE | {"replicates": ["rw1", "rw0"]}, "no column 'rw0'"),
        (JACKKNIFE | {"replicates": np.ones((198, 2))}, "Add the values to the data"),
        (JACKKNIFE | {"replicates": pl.col("^rw.*$") * 2}, "an expression for each"),
        (JACKKNIFE | {"replicates": ["rw1", pl.col("rw2").shift()]}, "'rw2'.*row 0 .* is null"),
        ({"replicate_scale": 1}, "applies only with replicates"),
        ({"cluster": bc.TwoWay("cluster", "period"), "strata": "stratum"}, "Two clusterings"),
        ({"cluster": ["cluster", "period"]}, "TwoWay"),
        ({"strata": "x"}, "single row in strata"),
    ],
)
def test_a_design_that_cannot_be_used_is_refused(design, message):
    with pytest.raises(bc.DataError, match=message):
        bc.npmle(SURVEY, Y, **design)
    with pytest.raises(bc.DataError, match=message):
        bc.tobit(SURVEY, "y ~ x", censored=(None, 100), **design)


def test_replicates_on_another_scale_are_pointed_out():
    design = JACKKNIFE | {"weights": None}
    with pytest.warns(bc.DataWarning, match="times the rows' weights"):
        bc.npmle(SURVEY, Y, **design)
    with pytest.warns(bc.DataWarning, match="times the rows' weights"):
        bc.tobit(SURVEY, "y ~ x", censored=(None, 100), **design)


def test_what_needs_independent_rows_is_refused():
    with pytest.raises(bc.DataError, match="method='logrank'"):
        bc.compare_groups(SURVEY, Y, by="event", method="likelihood", **STRATIFIED)
    with pytest.raises(bc.DataError, match="inference='likelihood'"):
        bc.npmle(SURVEY, Y, **STRATIFIED).tidy([1], inference="bootstrap", m=50)
    with pytest.raises(bc.DataError, match="vcov='sandwich'"):
        bc.tobit(SURVEY, "y ~ x", censored=(None, 100), vcov="observed", strata="stratum")


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        (["npmle", "--exact", "y", "--at", "1.5", "--inference", "replicates"], [0.05889671246]),
        (["dabrowska", "--exact", "y", "--exact", "x", "--at=1.5", "--at=0"], [0.05574852016]),
        (["tobit", *TOBIT], [0.14883277, 0.11594413]),
    ],
)
def test_the_commands_take_replicates(command, expected, tmp_path):
    SURVEY.write_csv(path := tmp_path / "rows.csv")
    design = ["--weights", "weight", "--replicates", r"^rw\d+$", "--replicate-scale", "4/5"]
    assert main([command[0], str(path), *command[1:], *design, "--out", f"{path}.csv"]) == 0
    assert_allclose(pl.read_csv(f"{path}.csv")["std_error"], expected, atol=1e-8)


def test_a_command_takes_two_clusterings_and_a_wild_bootstrap(tmp_path, capsys):
    SURVEY.write_csv(path := tmp_path / "rows.csv")
    flags = ["--two-way", "cluster,period", "--wild", "x = 0.5", "--out", f"{path}.csv"]
    assert main(["tobit", str(path), *TOBIT, *flags]) == 0
    assert "wild score bootstrap" in capsys.readouterr().out
    (entry,) = (it for name, it in EXPECTED.items() if "two-way" in name)
    assert_allclose(pl.read_csv(f"{path}.csv")["std_error"], list(entry["se"].values()), atol=1e-8)

"""Flags and labels of censoring, which must not pass for events or causes."""

import polars as pl
import pytest

import bicens as bc
from bicens._cli.main import main

# By hand, survival at 10 is 7/8 × 6/7 × 4/5 × 3/4 = 0.45.
TRIAL = pl.DataFrame(
    {"AVAL": [2, 3, 5, 7, 8, 11, 12, 15], "CNSR": [0, 0, 1, 0, 0, 0, 1, 0], "arm": [0, 1] * 4}
)
ENDS = ["censored", "relapse", "censored", "death", "relapse", "censored", "relapse", "death"]
MONTHS = bc.Exact("AVAL")


def relapse_by_a_year(fit, cause="relapse"):
    return fit.tidy([12]).filter(pl.col("cause") == cause)["estimate"].item()


@pytest.mark.parametrize(
    "codes",
    [[0, 0, 1, 0, 0, 0, 3, 0], [False, False, True, False, False, False, True, False], "NNYNNNYN"],
)
@pytest.mark.parametrize("table", [pl.DataFrame, pl.LazyFrame])
def test_a_flag_of_censoring_is_any_code_but_zero(codes, table):
    rows = table(TRIAL.with_columns(CNSR=pl.Series(list(codes))))
    time = bc.RightCensored("AVAL", censored="CNSR")
    assert bc.npmle(rows, time).survival(10) == pytest.approx(0.45)


@pytest.mark.filterwarnings("ignore:Too few effective events")
def test_a_flag_of_censoring_serves_regressions_and_groups():
    time = bc.RightCensored("AVAL", censored="CNSR")
    same = bc.RightCensored("AVAL", pl.col("CNSR") == 0)
    fits = [bc.icreg(TRIAL, it, "arm", baseline="cox") for it in (time, same)]
    assert fits[0].coef == fits[1].coef
    assert bc.npmle(TRIAL, time, by="arm").tidy().equals(bc.npmle(TRIAL, same, by="arm").tidy())


@pytest.mark.parametrize("code", [-9, -1, 0.5, float("inf")])
def test_a_negative_or_fractional_code_of_censoring_is_refused(code):
    rows = {"t": [1, 2, 3], "CNSR": [0.0, 1.0, float(code)]}
    with pytest.raises(bc.DataError, match=f"'CNSR': row 2.* is {code}, but censored= takes 0"):
        bc.npmle(rows, bc.RightCensored("t", censored="CNSR"))


@pytest.mark.parametrize("table", [pl.DataFrame, pl.LazyFrame])
def test_codes_of_censoring_without_a_zero_are_warned_of_until_confirmed(table):
    rows = table(TRIAL.with_columns(status=2 - pl.col("CNSR"), one=1))
    with pytest.warns(bc.DataWarning, match=r"no 0.*codes are 1, 2\..*== CODE"):
        bc.npmle(rows, bc.RightCensored("AVAL", censored="status"))
    for all_censored in ("one", pl.col("status") != 0):
        assert bc.npmle(rows, bc.RightCensored("AVAL", censored=all_censored)).survival(10) == 1


def test_words_for_censoring_are_not_answered_with_a_flag_that_would_be_reversed():
    rows = {"t": [1, 2], "end": ["Event", "Censored"]}
    with pytest.raises(bc.DataError, match=r"event=pl.col\('end'\) == CODE in place of censored="):
        bc.npmle(rows, bc.RightCensored("t", censored="end"))


def test_a_status_of_surv_is_doubted_by_its_name_only_if_it_is_a_flag():
    with pytest.warns(bc.DataWarning, match="named for censoring.*censored='CNSR'"):
        bc.npmle(TRIAL, bc.Surv("AVAL", "AVAL", "CNSR"))
    confirmed = bc.npmle(TRIAL, bc.Surv("AVAL", "AVAL", pl.col("CNSR") == 1))
    assert confirmed.survival(10) == pytest.approx(5 / 6)
    kinds = {"t": [9, 4, 2, 5], "t2": [None, None, None, 7], "censoring": [0, 1, 2, 3]}
    assert bc.npmle(kinds, bc.Surv("t", "t2", "censoring")).survival(4) == pytest.approx(0.5)


@pytest.mark.parametrize("flags", [{}, {"event": "a", "censored": "b"}])
def test_exactly_one_flag_is_needed(flags):
    with pytest.raises(bc.DataError, match="takes one flag"):
        bc.RightCensored("AVAL", **flags)


@pytest.mark.parametrize(
    "name",
    [
        "CNSR",
        "censored",
        "is_censored",
        "isCensored",
        "OS_CENSOR",
        "censor1",
        "alive",
        "no_event",
        "rcens",
        "eventfree",
        "event_free",
        "noevent",
        "free_of_event",
        "censor1_death0",
        "death_cnsr",
    ],
)
@pytest.mark.parametrize("table", [pl.DataFrame, pl.LazyFrame])
def test_an_event_that_is_named_for_censoring_is_warned_of_until_confirmed(name, table):
    rows = table(TRIAL.rename({"CNSR": name}))
    with pytest.warns(bc.DataWarning, match=f"named for censoring.*censored='{name}'"):
        doubted = bc.npmle(rows, bc.RightCensored("AVAL", name))
    confirmed = bc.npmle(rows, bc.RightCensored("AVAL", pl.col(name) == 1))
    assert doubted.survival(10) == confirmed.survival(10)
    with pytest.warns(bc.DataWarning, match="named for censoring"):
        bc.npmle(rows, bc.CurrentStatus("AVAL", name))


@pytest.mark.parametrize(
    "name",
    [
        "status",
        "uncensored",
        "not_censored",
        "cens",
        "census",
        "licensed",
        "death1_censor0",
        "alive0_dead1",
        "event_or_censor",
        "discharged_alive",
        "non_cancer_death",
    ],
)
def test_other_names_of_events_are_not_warned_of(name):
    fit = bc.npmle(TRIAL.rename({"CNSR": name}), bc.RightCensored("AVAL", name))
    assert fit.survival(10) == pytest.approx(5 / 6)


def test_a_flag_of_censoring_that_is_named_for_the_event_is_warned_of():
    with pytest.warns(bc.DataWarning, match="named for the event.*event='died'"):
        bc.npmle(TRIAL.rename({"CNSR": "died"}), bc.RightCensored("AVAL", censored="died"))


def test_a_visits_result_that_is_named_for_survival_is_warned_of():
    visits = {"id": [1, 1], "day": [0, 9], "alive": [0, 1]}
    with pytest.warns(bc.DataWarning, match="'alive' is named for censoring"):
        bc.intervals(visits, id="id", time="day", occurred="alive")


@pytest.mark.parametrize(
    ("name", "codes", "advice"),
    [
        ("vital", ["Alive", "Dead"], r"== 'Alive' or pl.col\('vital'\) == 'Dead'"),
        ("why", ["Alive", "Dead", "Lost"], r"'Alive', 'Dead', 'Lost'\..*== CODE"),
        ("CNSR", [0, 1, 2], "censored='CNSR'"),
    ],
)
def test_the_advice_on_other_codes_does_not_guess_the_event(name, codes, advice):
    with pytest.raises(bc.DataError, match=advice):
        bc.npmle({"t": range(len(codes)), name: codes}, bc.RightCensored("t", name))


def test_the_command_warns_of_a_trials_flag_in_its_own_words(tmp_path, capsys):
    TRIAL.write_csv(file := tmp_path / "trial.csv")
    assert main(["npmle", str(file), "--right-censored", "AVAL,CNSR"]) == 0
    assert "give CNSR=0" in capsys.readouterr().err
    assert main(["npmle", str(file), "--surv", "AVAL,AVAL,CNSR"]) == 0
    assert "give --right-censored AVAL,CNSR=0" in " ".join(capsys.readouterr().err.split())
    assert main(["npmle", str(file), "--right-censored", "AVAL,CNSR=0", "--at", "10"]) == 0
    printed = capsys.readouterr()
    assert "0.45" in printed.out and not printed.err


@pytest.mark.parametrize("label", ["censored", "censor", "Alive", "no event", "(s0)", "none"])
@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical])
def test_a_label_of_censoring_is_warned_of_and_can_be_named(label, dtype):
    rows = TRIAL.with_columns(end=pl.Series(ENDS).replace("censored", label).cast(dtype))
    with pytest.warns(bc.DataWarning, match="among its causes.*censored="):
        bc.cumulative_incidence(rows, MONTHS, "end")
    fit = bc.cumulative_incidence(rows, MONTHS, "end", censored=label)
    assert fit.causes == ("death", "relapse")
    assert relapse_by_a_year(fit) == pytest.approx(4 / 7)
    assert len(bc.cumulative_incidence(rows, MONTHS, "end", censored=[]).causes) == 3


@pytest.mark.parametrize("label", ["cens", "alive without relapse", "alive, no relapse", -1])
def test_a_label_of_censoring_is_warned_of_beside_rows_without_a_cause(label):
    cause = 1 if label == -1 else "relapse"
    with pytest.warns(bc.DataWarning, match=f"has {label!r} among its causes"):
        bc.cumulative_incidence({"AVAL": [1, 2, 3], "end": [cause, label, None]}, MONTHS, "end")


@pytest.mark.parametrize("label", ["discharged alive", "death without relapse", "non-cancer death"])
def test_causes_that_only_mention_survival_or_a_negation_are_not_warned_of(label):
    fit = bc.cumulative_incidence({"AVAL": [1, 2, 3], "end": ["x", label, None]}, MONTHS, "end")
    assert fit.causes == (label, "x")


@pytest.mark.parametrize("label", ["administrative", "withdrawn", "still enrolled", 3])
@pytest.mark.parametrize("by", [None, "arm"])
def test_exits_of_which_none_is_censored_are_warned_of_until_confirmed(label, by):
    codes = {"relapse": 1, "death": 2} if label == 3 else {"relapse": "relapse", "death": "death"}
    ends = pl.Series(ENDS).replace_strict(codes | {"censored": label})
    rows = pl.concat([TRIAL.with_columns(end=ends)] * 3)
    with pytest.warns(bc.DataWarning, match=f"No row is censored.*{label!r}.*censored=0"):
        bc.cumulative_incidence(rows, MONTHS, "end", by=by)
    assert len(bc.cumulative_incidence(rows, MONTHS, "end", censored=0).causes) == 3
    assert len(bc.cumulative_incidence(rows, ("AVAL", "AVAL"), "end").causes) == 3
    fit = bc.cumulative_incidence(rows, MONTHS, "end", censored=label)
    assert relapse_by_a_year(fit, codes["relapse"]) == pytest.approx(4 / 7)


def test_a_condition_for_censoring_is_refused_with_a_recipe_that_works():
    rows = TRIAL.with_columns(end=pl.Series(ENDS))
    condition = pl.col("end") == "censored"
    with pytest.raises(bc.DataError, match=r"not an expression.*then\(None\).otherwise\('end'\)"):
        bc.cumulative_incidence(rows, MONTHS, "end", censored=condition)
    fit = bc.cumulative_incidence(rows, MONTHS, pl.when(condition).then(None).otherwise("end"))
    assert relapse_by_a_year(fit) == pytest.approx(4 / 7)


def test_codes_of_censoring_take_the_place_of_zero():
    rows = TRIAL.with_columns(end=pl.Series([8.0, 0, 9, 1, 0, None, 0, 1]))
    fit = bc.cumulative_incidence(rows, MONTHS, "end", censored=[8, 9])
    assert fit.causes == (0, 1)
    assert relapse_by_a_year(fit, 0) == pytest.approx(4 / 7)


def test_a_label_of_censoring_that_no_row_has_is_refused():
    with pytest.raises(bc.DataError, match=r"names 'Censored'.*'censored', 'death', 'relapse'"):
        bc.cumulative_incidence(
            TRIAL.with_columns(end=pl.Series(ENDS)), MONTHS, "end", censored="Censored"
        )


def test_reasons_for_censoring_do_not_pass_for_causes():
    with pytest.warns(bc.DataWarning, match="'CNSR' is named for censoring"):
        bc.cumulative_incidence(TRIAL, MONTHS, "CNSR")


def test_causes_that_differ_only_in_case_are_warned_of():
    rows = {"AVAL": [1, 2, 3], "why": ["stroke", "Stroke", None]}
    with pytest.warns(bc.DataWarning, match="'Stroke' and 'stroke'"):
        bc.cumulative_incidence(rows, MONTHS, "why")


def test_the_command_takes_labels_of_censoring(tmp_path, capsys):
    TRIAL.with_columns(end=pl.Series(ENDS)).write_csv(file := tmp_path / "ends.csv")
    line = ["cumulative_incidence", str(file), "--exact", "AVAL", "--cause", "end", "--at", "12"]
    assert main(line) == 0
    assert "--censored censored" in capsys.readouterr().err
    assert main([*line, "--censored", "censored"]) == 0
    assert "0.57143" in capsys.readouterr().out


@pytest.mark.parametrize("dtype", [pl.Enum(["ongoing", "job"]), pl.Categorical])
def test_missing_reaches_the_levels_of_a_factor(tmp_path, dtype):
    ends = pl.Series(["ongoing", "job", "ongoing"], dtype=dtype)
    pl.DataFrame({"end": ends}).write_parquet(file := tmp_path / "ends.parquet")
    assert bc.read(file, missing=["ongoing"])["end"].to_list() == [None, "job", None]

"""The command compare_groups."""

import json
from dataclasses import asdict

import polars as pl
import pytest

import bicens as bc

EYES = bc.simulate.eyes(200)[0].with_columns(site=pl.col("id") % 3, w=1.0 + pl.col("id") % 4 / 3)


def test_the_log_rank_statistic_is_the_one_derived_by_hand(shell):
    rows = {"t": [1, 3, 2, 4], "status": ["dead", "dead", "dead", "well"], "arm": list("aabb")}
    pl.DataFrame(rows).write_csv("trial.csv")
    line = "compare_groups trial.csv --right-censored t,status=dead --by arm --method mantel-cox"
    # Arm a has 1/2, 1/3 and 1/2 of those at risk at the three deaths, and two of the deaths.
    statistic = (2 - 4 / 3) ** 2 / (1 / 4 + 2 / 9 + 1 / 4)
    status, printed, _ = shell(f"{line} --json --out test.csv")
    result = json.loads(printed)
    assert (status, result["statistic"], result["df"]) == (0, pytest.approx(statistic), 1)
    assert pl.read_csv("test.csv").to_dicts() == [result]
    assert f"statistic = {statistic:.5g}, df = 1" in shell(line)[1]


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ("--within site --method wilcoxon", {"within": "site", "method": "wilcoxon"}),
        ("--n-permutations 99", {"n_permutations": 99}),
        (
            "--cluster id --strata site --weights w --weight-type sampling",
            {"cluster": "id", "strata": "site", "weights": "w", "weight_type": "sampling"},
        ),
    ],
)
def test_the_flags_reach_the_test(flags, keywords, shell):
    EYES.write_parquet("eyes.parquet")
    line = f"compare_groups eyes.parquet --time left,right --by x --seed 1 --json {flags}"
    expected = bc.compare_groups(EYES, ("left", "right"), by="x", seed=1, **keywords)
    assert json.loads(shell(line)[1]) == pytest.approx(asdict(expected))


def test_mistakes_are_explained_with_flags(shell):
    EYES.write_parquet("eyes.parquet")
    line = "compare_groups eyes.parquet --time left,right"
    assert shell(line)[0] == 2
    status, _, message = shell(f"{line} --by x --method mantel-cox")
    assert (status, "--method logrank" in message) == (1, True)

import numpy as np
import polars as pl

import bicens as bc
from reference import DATA


def test_marriage_has_a_hundred_couples_with_open_ends():
    couples = bc.datasets.marriage()
    assert couples.height == 34 and couples["count"].sum() == 100
    for spouse in ("husband", "wife"):
        left, right = couples[f"{spouse}_left"], couples[f"{spouse}_right"]
        assert (left <= right).all() and right.max() == np.inf and not (right == 100).any()


def test_marriage_is_the_published_table():
    printed = bc.datasets.marriage().with_columns(pl.all().clip(0, 100).cast(pl.Int64))
    assert printed.equals(pl.read_csv(DATA / "marriage.csv"))

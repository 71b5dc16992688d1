from datetime import date
from decimal import Decimal

import numpy as np
import polars as pl
import pytest

from bicens._sample import merging
from bicens._sample.merging import merge_rows

VALUES = [
    np.array([-128, 0, 127], dtype=np.int8),
    np.array([2**63 - 1, 2**63, 2**63 + 1], dtype=np.uint64),
    np.array([-(2**63), 0, 2**63 - 1]),
    np.array([-np.inf, -0.0, 0.0, 1, np.nextafter(1, 2), np.inf]),
    np.linspace(0, 1, 3000),
    np.arange(3000) * 10**9,
    pl.Series(["b", "", "é", "a"]),
    pl.Series([True, False]),
    pl.Series([date(2020, 1, 1), date(1900, 1, 1)]),
    pl.Series([Decimal("1.5"), Decimal("-2.5")]),
]


@pytest.mark.parametrize("seed", range(40))
def test_rows_merge_as_equal_tuples_do(seed, monkeypatch):
    if seed % 4 == 0:  # every hash collides
        monkeypatch.setattr(merging, "_ODD_MULTIPLIER", np.uint64(0))
    rng = np.random.default_rng(seed)
    n_rows = int(rng.choice([1, 50, 5000]))
    repeated = rng.integers(0, n_rows, n_rows)
    chosen = [VALUES[at] for at in rng.integers(0, len(VALUES), rng.integers(1, 9))]
    columns = [values[rng.integers(0, len(values), n_rows)[repeated]] for values in chosen]
    rows = list(zip(*(pl.Series(column).to_list() for column in columns), strict=True))
    within = rng.integers(0, 1 + seed % 3, n_rows)
    rows = list(zip(within.tolist(), rows, strict=True))
    codes, first = merge_rows(n_rows, columns, within)
    distinct = [rows[at] for at in first]
    assert [distinct[code] for code in codes] == rows
    assert sorted(first) == sorted({row: at for at, row in [*enumerate(rows)][::-1]}.values())
    assert (np.diff(within[first]) >= 0).all()
    _, last = merge_rows(n_rows, [column[::-1] for column in columns], within[::-1])
    assert [rows[-1 - at] for at in last] == distinct


def test_without_columns_all_rows_are_equal():
    codes, first = merge_rows(3, [])
    assert (codes.tolist(), first.tolist()) == ([0, 0, 0], [0])

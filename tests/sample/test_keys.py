import numpy as np
import polars as pl
import pytest

import bicens as bc
from bicens._sample.keys import find_groups, key_values


def keys_of(key):
    return list(bc.npmle(pl.DataFrame({"g": key, "t": range(len(key))}), bc.Exact("t"), by="g"))


@pytest.mark.parametrize("seed", range(5))
def test_groups_are_those_of_a_dict(seed):
    cells = np.random.default_rng(seed).choice(np.array([2, 1, 0, None]), (200, 2)).tolist()
    expected = {}
    for row, key in enumerate(cells):
        expected.setdefault(tuple(key), []).append(row)
    order = sorted(expected, key=lambda key: [9 if value is None else value for value in key])
    groups = find_groups(pl.DataFrame(cells, schema=["row", "key 0"], orient="row"))
    assert key_values(groups.keys) == order
    assert [rows.tolist() for rows in groups.rows()] == [expected[key] for key in order]


def test_nan_is_null_and_only_an_enum_brings_its_own_order():
    assert keys_of([np.nan, 0.0, None, -0.0]) == [0.0, None]
    assert keys_of(pl.Series(["b", "a"], dtype=pl.Categorical)) == ["a", "b"]
    assert keys_of(pl.Series(["a", "b"], dtype=pl.Enum(["b", "c", "a"]))) == ["b", "a"]
    assert keys_of([None, None]) == [None]


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ([], "names no column"),
        (["g", "g"], "same name"),
        ("nested", "cannot be keys"),
        ([1, 2], "name or a polars expression"),
        (pl.col("g").cast(pl.Datetime("ns")), "within a microsecond"),
    ],
)
def test_unusable_keys_are_refused(by, message):
    with pytest.raises(bc.DataError, match=message):
        bc.npmle(
            pl.DataFrame({"g": [1, 2], "nested": [[1], [2]], "t": [1, 2]}), bc.Exact("t"), by=by
        )


def test_a_key_keeps_its_name_beside_a_column_that_it_is_computed_from():
    fits = bc.npmle({"t": [1, 2, 3]}, bc.Exact("t"), by=pl.col("t") > 1)
    assert fits.glance().select("t", "n_obs").rows() == [(False, 1), (True, 2)]


@pytest.mark.parametrize("other", ["Drug", "drug ", "ｄｒｕｇ"])
def test_keys_that_differ_only_in_case_or_spaces_get_a_warning(other):
    data = {"arm": ["drug", "drug", other, other], "t": [1, 2, 3, 4]}
    with pytest.warns(bc.DataWarning, match=repr(other)):
        assert len(bc.npmle(data, bc.Exact("t"), by="arm")) == 2


@pytest.mark.parametrize("keyword", ["cluster", "strata"])
def test_so_do_such_clusters_and_strata(keyword):
    data = {"site": [*"aabbccddee", "A", "A"], "y": [1, 3, 2, 5, 4, 4, 7, 1, 2, 6, 3, 8]}
    with pytest.warns(bc.DataWarning) as caught:
        bc.tobit(data, "y ~ 1", censored=(None, 99), **{keyword: "site"})
    assert any("'site' has the labels 'A' and 'a'" in str(each.message) for each in caught)

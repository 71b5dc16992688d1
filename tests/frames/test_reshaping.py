import numpy as np
import polars as pl
import pytest

import bicens as bc

LONG = {"id": [9, 4, 4, 9, 7], "eye": [2.0, 1, 2, 1, 2], "t": [1, 2, 3, 4, 5], "x": [0, 1, 1, 0, 8]}


def test_lone_members_are_kept_and_pairs_keep_their_order():
    wide = bc.pairs(LONG, id="ID", member="eye")
    assert wide.columns == ["id", "x", "t_1", "x_1", "t_2", "x_2"]
    assert wide.rows() == [(9, 0, 4, 0, 1, 0), (4, 1, 2, 1, 3, 1), (7, 8, None, None, 5, 8)]


def test_shared_columns_get_no_suffix_and_must_agree():
    assert bc.pairs(LONG, id="id", member="eye", shared="X").columns == ["id", "x", "t_1", "t_2"]
    with pytest.raises(bc.DataError, match=r"'t': row 0 .* disagree"):
        bc.pairs(LONG, id="id", member="eye", shared=["t"])


def test_shuffled_members_find_their_partners():
    rng = np.random.default_rng(0)
    keys = rng.permutation([(a, b, m) for a in range(9) for b in range(9) for m in (0, 1)])[:140]
    long = pl.DataFrame(keys, ["a", "b", "m"], orient="row").with_columns(t=rng.random(140))
    times = {(a, b, m): t for a, b, m, t in long.rows()}
    wide = bc.pairs(long.lazy(), id=["a", "b"], member="m")
    assert wide.height == len({key[:2] for key in times})
    assert all((p, q) == (times.get((a, b, 0)), times.get((a, b, 1))) for a, b, p, q in wide.rows())


def test_a_misspelt_member_warns():
    with pytest.warns(
        bc.DataWarning, match="'Wife', 'husband', 'wife', but no pair has more than 2"
    ):
        bc.pairs({"id": [1, 1, 2], "m": ["husband", "wife", "Wife"]}, id="id", member="m")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"eye": [2, 1, 1, 1, 2]}, r"row 2 \(0-based\) repeats id = 4, eye = 1"),
        ({"id": [9, 4, 4, 9, None]}, r"'id': row 4 .* is null"),
        ({"eye": [2, 1, 2, 1, np.nan]}, r"'eye': row 4 .* is null"),
        ({"t_1": [0, 0, 0, 0, 0]}, "two columns named 't_1'"),
    ],
)
def test_what_cannot_be_paired(change, message):
    with pytest.raises(bc.DataError, match=message):
        bc.pairs(LONG | change, id="id", member="eye")

import numpy as np
import polars as pl
import pytest

from bicens import DataError, DataWarning
from bicens._frames.rows import complete_rows

FRAME = pl.DataFrame(
    {"x": [1.0, np.nan, None, 4, 5], "g": ["a", None, "b", "b", "c"], "unused": None}
)


@pytest.mark.parametrize("frame", [FRAME, FRAME.lazy()])
def test_one_mask_covers_all_inputs_and_reports_by_column(frame):
    cluster = pl.Series("id", [1, 1, 2, None, 3])
    with pytest.warns(DataWarning, match="3 of the 5 rows .* 2 in 'x', 1 in 'g', 1 in 'id'"):
        rows = complete_rows(frame, ["x", "g"], also=[cluster])
    assert rows.index.tolist() == [0, 4]
    assert rows.frame.rows() == [(1, "a"), (5, "c")]
    assert rows.name(np.array([False, True])) == "row 4 (0-based) of the data"


def test_no_columns_keep_every_row():
    assert len(complete_rows(FRAME, [])) == len(complete_rows(FRAME.lazy(), [])) == 5


def test_losing_every_row_is_an_error():
    with pytest.raises(DataError, match=r"Every row .*5 in 'unused'"):
        complete_rows(FRAME, ["unused"])

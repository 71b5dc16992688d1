import numpy as np
import polars as pl
import pytest

import bicens as bc
from bicens._runtime.options import command_line
from bicens._sample.reading import Request
from bicens._sample.weights import survey_weights_warning

RNG = np.random.default_rng(0)
PEOPLE = pl.DataFrame({"x": RNG.standard_normal(3000), "age": RNG.integers(20, 60, 3000)})
INFLATION = RNG.integers(500, 2500, 3000).astype(float)


def test_fractional_weights_are_doubted_unless_a_type_was_chosen():
    weights = np.array([1, 2.5])
    assert "weight_type='sampling'" in survey_weights_warning(weights, None, "w")
    with command_line():
        assert "--weight-type sampling" in survey_weights_warning(weights, None, "w")
    assert survey_weights_warning(weights, "frequency", "w") is None
    assert survey_weights_warning(weights, "sampling", "w") is None
    assert survey_weights_warning(np.array([0.07 * 100, 0]), None, "w") is None


@pytest.mark.parametrize("column", ["x", "age"])
def test_large_whole_weights_on_individuals_are_doubted(column):
    assert "sampling" in survey_weights_warning(INFLATION, None, "w", PEOPLE.select(column))


def test_the_keys_of_groups_tell_a_tables_cells_from_individuals():
    request = Request(times=(bc.Exact("age"),), weights="w")
    people = PEOPLE.with_columns(w=INFLATION, region=pl.int_range(3000) % 50)
    assert "sampling" in request.prepared({"data": people}, by="region").whole_doubt
    cells = people.unique(["age", "region"])
    assert request.prepared({"data": cells}, by="region").whole_doubt is None


def test_tables_of_counts_are_trusted():
    cells = np.arange(3000)
    crossed = pl.DataFrame({"age": cells % 100, "region": cells // 100})
    assert survey_weights_warning(INFLATION, None, "n", crossed) is None
    assert (
        survey_weights_warning(INFLATION, None, "n", pl.DataFrame({"day": np.log1p(cells)})) is None
    )
    by_county = pl.DataFrame({"income": PEOPLE["x"].gather(cells // 2), "died": cells % 2})
    assert survey_weights_warning(INFLATION, None, "n", by_county) is None
    thin_tailed = RNG.geometric(0.03, 3000).astype(float)
    assert survey_weights_warning(thin_tailed, None, "n", crossed.select("region")) is None
    assert survey_weights_warning(RNG.integers(1, 5, 3000).astype(float), None, "n", PEOPLE) is None

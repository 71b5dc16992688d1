"""Top-codes that are not exactly their limit, and flags that mark the censored rows."""

import pickle

import numpy as np
import polars as pl
import pytest

import bicens as bc
from bicens._sample import chunks
from gmm_samples import assert_same

LIMIT, MODEL, WAGE = 52000 / 53, "log(wage) ~ school", pl.col("wage")
TOP, BY_ROW = {"wage": (None, LIMIT)}, {"wage": (None, "cap")}


def workers(n=4000, seed=0):
    """`cap` survives rounding to cents in the first year only."""
    rng = np.random.default_rng(seed)
    school, year = rng.integers(8, 19, n), rng.integers(0, 3, n)
    wage = np.exp(5.2 + 0.1 * school + 0.5 * rng.standard_normal(n))
    columns = {"school": school, "wage": wage, "cap": np.array([900, LIMIT, 1000 + 1 / 3])[year]}
    return pl.DataFrame(columns).with_columns(top=WAGE >= LIMIT, half=pl.int_range(n) % 2)


CAPPED, CLEAN = workers().with_columns(WAGE.clip(None, LIMIT)), workers(1000, 1)
ESTIMATORS = {
    "tobit": lambda data, **options: bc.tobit(data, MODEL, **options),
    "gmm": lambda data, **options: bc.gmm(data, CLEAN, MODEL, **options),
}


@pytest.fixture(params=ESTIMATORS)
def estimate(request):
    return ESTIMATORS[request.param]


def test_a_top_code_rounded_to_cents_is_queried_and_the_advice_mends_it(estimate):
    rounded = CAPPED.with_columns(WAGE.round(2))
    heap = f"{CAPPED['top'].sum():,} rows heaped .* 981.13 for a limit of 981.132"
    with pytest.warns(bc.DataWarning, match=heap):
        fit = estimate(rounded, censored=TOP)
    assert "981.13 " in " ".join(pickle.loads(pickle.dumps(fit)).summary().split())
    right = estimate(CAPPED, censored=TOP).coef
    for mended in (
        {"censored": {"wage": (None, 981.13)}},
        {"censored": TOP, "censored_flag": "top"},
    ):
        assert estimate(rounded, **mended).coef == pytest.approx(right, rel=1e-4)


@pytest.mark.parametrize("stored", [pl.Float32, pl.Float64])
@pytest.mark.parametrize("column", ["wage", "cap"])
def test_single_precision_is_at_the_limit(estimate, column, stored):
    capped = workers().with_columns(WAGE.clip(None, "cap"))
    single = capped.with_columns(pl.col(column).cast(pl.Float32).cast(stored))
    assert_same(estimate(single, censored=BY_ROW), estimate(capped, censored=BY_ROW), rtol=1e-5)


def test_a_heap_under_some_of_the_limits_is_found_in_memory_and_in_chunks(estimate, monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 700)
    rounded = workers().with_columns(WAGE.clip(None, "cap").round(2))
    count = workers().filter(pl.col("cap") > 900, pl.col("cap") <= WAGE).height
    for data in (rounded, rounded.lazy()):
        with pytest.warns(bc.DataWarning, match=f"{count:,} rows heaped"):
            estimate(data, censored=BY_ROW)


def test_a_heap_is_found_when_each_row_has_its_own_limit_and_clipping_does_not_hide_it():
    own = workers().with_columns(cap=np.random.default_rng(1).uniform(700, 1200, 4000))
    rounded = own.with_columns(WAGE.clip(None, "cap").round(0))
    with pytest.raises(bc.DataError, match=r"above its censoring limit.*censored_flag="):
        bc.tobit(rounded, MODEL, censored=BY_ROW)
    with pytest.warns(bc.DataWarning, match="heaped"):
        bc.tobit(rounded.with_columns(WAGE.clip(None, "cap")), MODEL, censored=BY_ROW)


def test_a_heap_above_a_lower_limit_is_found():
    floored = workers().with_columns(WAGE.clip(1000 / 3).ceil())
    with pytest.warns(bc.DataWarning, match="such as 334 for a limit of 333.33"):
        bc.tobit(floored, MODEL, censored=(1000 / 3, None))


def test_a_limit_on_the_wrong_scale_is_queried():
    with pytest.warns(bc.DataWarning, match="heaped.* raw column"):
        bc.tobit(CAPPED.with_columns(y=WAGE.log()), "y ~ school", censored=(None, LIMIT))
    own = workers().with_columns(cap=np.random.default_rng(1).uniform(700, 1200, 4000))
    logged = own.with_columns(y=WAGE.clip(None, "cap").log())
    with pytest.warns(bc.DataWarning, match="No row is at its limit.* raw column"):
        bc.tobit(logged, "y ~ school", censored=(None, "cap"))
    assert "No row is censored" in bc.tobit(workers(), MODEL, censored=(0, None)).summary()


def test_honest_heaps_pass():
    rng = np.random.default_rng(0)
    x = rng.standard_normal(5000)
    latent = x + rng.standard_normal(5000)
    for y, limits in [
        (np.clip(np.rint(3.8 + 0.5 * latent), 1, 5), (1, 5)),
        (np.minimum(np.exp(10.5 + 0.4 * latent).round(-4), 60600), (None, 60600)),
        (np.maximum(latent, 0) ** 8, (0, None)),
        (np.maximum(latent, 0), (0, 100)),
    ]:
        assert "heaped" not in bc.tobit({"y": y, "x": x}, "y ~ x", censored=limits).summary()


@pytest.mark.parametrize("recorded", [None, 981.0, 1500.0])
@pytest.mark.parametrize(
    "flag",
    ["top", pl.col("top").cast(int), pl.when("top").then(pl.lit("Yes")).otherwise(pl.lit("no"))],
)
def test_flagged_rows_are_censored_whatever_they_record(estimate, recorded, flag):
    data = CAPPED.with_columns(wage=pl.when("top").then(recorded).otherwise(WAGE))
    assert_same(estimate(data, censored=TOP, censored_flag=flag), estimate(CAPPED, censored=TOP))


def test_only_the_master_needs_the_flag_in_groups_and_scans():
    rounded, options = CAPPED.with_columns(WAGE.round(9)), {"censored": TOP, "by": "half"}
    flagged = bc.gmm(
        rounded.lazy(), CLEAN.drop("top"), MODEL, censored_flag={"wage": "top"}, **options
    )
    assert_same(flagged[1], bc.gmm(CAPPED, CLEAN, MODEL, **options)[1])


def test_a_flagged_row_goes_to_the_nearer_of_two_limits():
    limits, both = (400.4, LIMIT), workers().with_columns(at=~WAGE.is_between(400.4, LIMIT))
    right = bc.tobit(both.with_columns(WAGE.clip(*limits)), MODEL, censored=limits)
    assert_same(bc.tobit(both, MODEL, censored=limits, censored_flag="at"), right)


def test_a_boolean_stands_for_limits_that_only_censored_rows_show():
    capped = workers().with_columns(WAGE.clip(None, "cap"), top=pl.col("cap") <= WAGE)
    fit = bc.tobit(capped.drop("cap"), MODEL, censored=(None, "top"))
    assert_same(fit, bc.tobit(capped, MODEL, censored=BY_ROW))
    with pytest.raises(bc.DataError, match="does not say where the limit"):
        fit.predict(capped, "censored")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"censored_flag": "school"}, "row 0 .* is 17, but a flag"),
        ({"censored_flag": {"school": "top"}}, "none are given for 'school'"),
        ({"censored_flag": "top", "censored": (None, None)}, "has no limit"),
        ({"censored_flag": "tip"}, "no column 'tip'"),
    ],
)
def test_bad_flags_are_refused(options, message):
    with pytest.raises(bc.DataError, match=message):
        bc.tobit(CAPPED, MODEL, **{"censored": TOP} | options)

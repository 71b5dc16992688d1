"""A fit that is saved without its rows keeps its estimates, and refuses all that needs the rows."""

import pickle
from dataclasses import is_dataclass

import numpy as np
import polars as pl
import pytest
from matplotlib.figure import Figure
from polars.testing import assert_frame_equal

import bicens as bc

N = 400
RANDOM = np.random.default_rng(1)
IS_EVENT = np.arange(N) % 8 == 0
ROWS = pl.DataFrame(
    {
        "t": RANDOM.uniform(2, 10, N),
        "event": IS_EVENT,
        "cause": IS_EVENT * RANDOM.integers(1, 4, N),
        "entry": RANDOM.uniform(0, 1, N),
        "w": RANDOM.uniform(1, 2, N),
        "village": RANDOM.integers(40, size=N),
        "u": RANDOM.integers(1, 5, N),
    }
).with_columns(
    years=pl.col("t").floor() - pl.col("event"),
    left=pl.col("t").floor() - 1,
    right=pl.when("event").then(pl.col("t").ceil()),
)
TIME = bc.RightCensored("t", "event")
DESIGN = {"weights": "w", "weight_type": "sampling", "cluster": "village"}
TIMES = {
    "right-censored": TIME,
    "entry": bc.RightCensored("t", "event", entry="entry"),
    "completed": bc.RightCensored("years", "event", completed=True),
    "bracketed": bc.Interval("left", "right"),
}
GRID = np.arange(0, 12, 0.5)
REFUSED = {"expected_exception": bc.DataError, "match": "saved with rows=False"}


def stripped(fit):
    return pickle.loads(pickle.dumps(fit._without_data()))


def new_axes():
    return Figure(layout="constrained").subplots()


def arrays_in(value):
    if isinstance(value, np.ndarray | pl.Series | pl.DataFrame):
        yield value
    elif isinstance(value, tuple | list):
        for item in value:
            yield from arrays_in(item)
    elif isinstance(value, dict):
        yield from arrays_in(list(value.values()))
    elif is_dataclass(value) or type(value).__name__ == "NoRows":
        yield from arrays_in(vars(value))


@pytest.mark.parametrize("time", TIMES)
@pytest.mark.parametrize("others", [(), (bc.Exact("u"),)], ids=["one", "two"])
@pytest.mark.filterwarnings("ignore:.*not consistent:bicens.DataWarning")
def test_a_distribution_keeps_its_estimates(time, others):
    if time == "entry" and others:
        others = ()
    fit = bc.npmle(ROWS, TIMES[time], *others, **DESIGN)
    bare = stripped(stripped(fit))
    grids = [GRID] * len(fit.axes)
    for strict in (False, True):
        for of in ("survival", "cdf"):
            options = {"of": of, "strict": strict}
            assert_frame_equal(bare.tidy(*grids, **options), fit.tidy(*grids, **options))
    for table in ("tidy", "masses", "glance"):
        assert_frame_equal(getattr(bare, table)(), getattr(fit, table)())
    assert bare.unique == fit.unique
    assert bare.summary().startswith(fit.summary().split("The data do not say")[0])
    assert "without its rows" in " ".join(bare.summary().split())

    curve, whole = bare.marginal(0), fit.marginal(0)
    scored = ROWS.select(curve.survival(pl.col("t"))).to_series()
    np.testing.assert_allclose(scored, whole.survival(ROWS["t"]))
    for table, argument in [("quantiles", [0.05, 0.1]), ("restricted_mean", 8)]:
        expected = getattr(whole, table)(argument, inference=None)
        actual = getattr(curve, table)(argument, inference=None)
        assert_frame_equal(actual, expected.drop("lower_bound", "upper_bound"))
    x, y = curve.plot(new_axes()).lines[0].get_data()
    # An interval [left, right) has its step at its last instant.
    np.testing.assert_allclose(y[1:], whole.survival(x[1:] + 1e-9))
    for kind in ("mass", "survival", "marginals", "marginal-masses"):
        bare.plot(new_axes(), kind=kind)


@pytest.mark.parametrize("time", TIMES)
def test_an_incidence_keeps_its_estimates(time):
    fit = bc.cumulative_incidence(ROWS, TIMES[time], "cause", **DESIGN)
    bare = stripped(stripped(fit))
    for times in (None, [-np.inf, *GRID, np.inf]):
        for strict in (False, True):
            assert_frame_equal(bare.tidy(times, strict=strict), fit.tidy(times, strict=strict))
    assert_frame_equal(bare.glance(), fit.glance())
    assert bare.summary().startswith(fit.summary().rstrip())
    assert len(bare.plot(new_axes()).lines) == 3


@pytest.mark.parametrize("design", [{}, DESIGN], ids=["independent", "survey"])
@pytest.mark.parametrize("time", TIMES)
def test_what_needs_the_rows_says_so(time, design):
    fit = stripped(bc.npmle(ROWS, TIMES[time], **design))
    causes = stripped(bc.cumulative_incidence(ROWS, TIMES[time], "cause", **design))
    curve = fit.marginal(0)
    calls = [
        lambda: fit.survival_bounds(5),
        lambda: fit.cdf_bounds(5, strict=True),
        lambda: fit.covariance(5),
        fit.covariance,
        lambda: fit.bootstrap(lambda refit: refit.survival(5)),
        lambda: causes.bootstrap(lambda refit: refit.tidy([5])["estimate"]),
        curve.quantiles,
        lambda: curve.quantiles(inference="likelihood"),
        lambda: curve.restricted_mean(5),
        curve.risk_table,
        causes.risk_table,
    ]
    for call in calls:
        with pytest.raises(**REFUSED):
            call()
    inferences = ["information", "bootstrap", "replicates", "likelihood"]
    for result in (fit, curve, causes):
        for options in [{"bounds": True}, *({"inference": name} for name in inferences)]:
            with pytest.raises(**REFUSED):
                result.tidy([5], **options)
        for options in [{"level": 0.9}, {"marks": True}, {"at_risk": True}]:
            with pytest.raises(**REFUSED):
                result.plot(new_axes(), **options)


@pytest.mark.parametrize("cause", [None, "cause"])
def test_nothing_of_a_censored_row_survives_but_the_end_of_follow_up(cause):
    time = TIMES["entry"]
    if cause:
        fit = bc.cumulative_incidence(ROWS, time, cause, **DESIGN)
    else:
        fit = bc.npmle(ROWS, time, **DESIGN)
    # Beside the events there are the two infinities, and the start of the open tail.
    assert max(map(len, arrays_in(stripped(fit)))) <= IS_EVENT.sum() + 3
    censored = ROWS.filter(~pl.col("event"))["t"].sort()[:-1]
    secrets = [np.float64(value).tobytes() for value in [*censored, *ROWS["entry"], *ROWS["w"]]]
    assert secrets[0] in pickle.dumps(fit)
    content = pickle.dumps(fit._without_data())
    assert not any(secret in content for secret in secrets)


def test_the_warning_that_quotes_a_weight_is_left_out():
    fit = bc.npmle(ROWS, TIME, weights="w")
    weight = f"{ROWS['w'].min():.10g}"
    assert weight in fit.summary()
    assert weight.encode() not in pickle.dumps(fit._without_data())


def test_a_correlation_needs_no_rows():
    fit = bc.npmle({"x": [1, 2, 3], "y": [1, 3, 2]}, bc.Exact("x"), bc.Exact("y"))
    assert stripped(fit).correlation("kendall") == pytest.approx(1 / 3)
    with pytest.raises(**REFUSED):
        stripped(fit).plot(new_axes(), kind="rectangles")


def test_dabrowska_refuses_because_its_estimate_is_its_rows():
    with pytest.raises(bc.DataError, match="computed from the pairs themselves"):
        bc.dabrowska(ROWS, TIME, bc.Exact("u"))._without_data()


@pytest.mark.parametrize("cause", [(), ("cause",)], ids=["npmle", "incidence"])
def test_a_saved_file_gives_the_same_estimates_and_labels(cause, tmp_path):
    estimator = bc.cumulative_incidence if cause else bc.npmle
    fit = estimator(ROWS, TIME, *cause, **DESIGN)
    fit.save(tmp_path / "fit.bicens", rows=False)
    opened = bc.load(tmp_path / "fit.bicens")
    assert_frame_equal(opened.tidy(), fit.tidy())
    assert opened.summary() == stripped(fit).summary()
    assert opened.plot(new_axes()).get_xlabel() == "t"


def test_a_marginal_is_saved_without_the_rows_of_its_fit(tmp_path):
    curve = bc.npmle({"t": [1, 2, 3, 4]}, bc.Exact("t")).marginal(0)
    curve.save(tmp_path / "curve.bicens", rows=False)
    opened = bc.load(tmp_path / "curve.bicens")
    assert opened.survival(1) == pytest.approx(0.75)
    with pytest.raises(bc.DataError, match="rows=False"):
        opened.restricted_mean(3)

import json

import numpy as np
import polars as pl
import pytest

import bicens as bc
import npmle_twin as twin
from reference import DATA, expected, shared_csv

AGES = ("husband_left", "husband_right"), ("wife_left", "wife_right")
CASES = json.loads((DATA / "small_cases.json").read_text())
inconsistent = pytest.mark.filterwarnings("ignore:.*not consistent:bicens.DataWarning")


def test_the_papers_route_gives_its_table():
    printed = pl.read_csv(DATA / "marriage_survival.csv")
    fit = bc.npmle(
        bc.datasets.marriage(), *AGES, weights="count", method="self-consistent", support="grid"
    )
    survival = fit.survival(printed["husband"], printed["wife"])
    assert fit.converged
    assert printed.height == 110
    np.testing.assert_array_equal(survival.round(3), printed["printed_survival"])


def real_data(name):
    if name == "marriage.csv":
        return bc.datasets.marriage(), AGES, {"weights": "count"}
    data = shared_csv(name)
    if name == "actg181.csv":
        each = (
            bc.Interval(f"{x}_left", f"{x}_right", closed="both", infinity=100)
            for x in ("cmv", "mac")
        )
        return data, tuple(each), {}
    if name == "areds.csv":
        eyes = bc.pairs(data, id="id", member="ind")
        return eyes, (("Left_1", "Right_1"), ("Left_2", "Right_2")), {}
    each = (bc.RightCensored(f"time_{treated}", f"status_{treated}") for treated in (1, 0))
    return bc.pairs(data, id="id", member="trt"), tuple(each), {}


@inconsistent
@pytest.mark.parametrize("name", ["marriage.csv", "actg181.csv", "areds.csv", "diabetic.csv"])
def test_real_data_match_other_programs(name):
    known = expected()["npmle"][name]
    data, times, options = real_data(name)
    fit = bc.npmle(data, *times, **options)
    assert fit.converged
    assert fit.loglik == pytest.approx(known["loglik"], abs=1e-6)
    assert bc.maximal_intersections(data, *times).height == known["maximal_intersections"]
    if "masses" in known:
        np.testing.assert_allclose(fit.masses()["mass"], known["masses"], atol=1e-8)
    if "grid_cells" in known:
        start = {"method": "self-consistent", "support": "grid", "max_iter": 0}
        with pytest.warns(bc.ConvergenceWarning):
            assert bc.npmle(data, *times, **start).masses().height == known["grid_cells"]


def test_cosmesis_matches_icenreg():
    known = expected()["npmle"]["cosmesis.csv"]["loglik"]
    time = bc.Interval("left", "right", infinity=100)
    fits = bc.npmle(shared_csv("cosmesis.csv"), time, by="chemotherapy")
    assert {str(key): fit.loglik for key, fit in fits.items()} == pytest.approx(known, abs=1e-6)


@inconsistent
@pytest.mark.parametrize(
    "workload", ["case2(2000)", "case2(4000)", "visits(2000)", "rightcens(1000)", "survey(11774)"]
)
def test_workloads_match_other_programs(workload):
    known = expected()["npmle"]["workloads"]
    name, size = workload.rstrip(")").split("(")
    data = getattr(bc.simulate, name)(int(size))
    fit = bc.npmle(data, *twin.times())
    assert fit.gap <= 1e-9
    assert fit.loglik == pytest.approx(known["loglik"][workload], abs=max(1e-6, data.height * 1e-9))
    if count := known["maximal_intersections"].get(workload):
        assert bc.maximal_intersections(data, *twin.times()).height == count


@pytest.mark.filterwarnings("ignore:.*differ only by rounding:bicens.DataWarning")
@pytest.mark.parametrize("method", ["newton", "self-consistent"])
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_small_cases(case, method):
    times = twin.times(len(case["rows"][0]) // 2)
    names = [name for time in times for name in time]
    data = dict(zip(names, map(list, zip(*case["rows"], strict=True)), strict=True))
    data["w"] = case.get("weights", [1] * len(case["rows"]))
    if "error" in case["expected"]:
        facts = {
            "reversed_interval": r"row 1 \(0-based\): left end 5 is greater than right end 3",
            "all_weights_zero": "weights: no row has a positive weight",
            "negative_weight": r"weights: row 1 \(0-based\) is negative",
        }
        with pytest.raises(bc.DataError, match=facts[case["name"]]):
            bc.npmle(data, *times, weights="w", method=method)
        return
    fit = bc.npmle(data, *times, weights="w", method=method)
    assert fit.loglik == pytest.approx(case["expected"]["loglik"], abs=1e-7)
    for key, survival in case["expected"]["survival"].items():
        assert fit.survival(*json.loads(f"[{key}]")) == pytest.approx(survival, abs=1e-7)
        assert fit.survival_bounds(*json.loads(f"[{key}]")) == pytest.approx(
            (survival,) * 2, abs=1e-7
        )
    for key, bounds in case.get("not_determined", {}).items():
        assert fit.survival_bounds(*json.loads(f"[{key}]")) == pytest.approx(bounds, abs=1e-6)


@pytest.mark.parametrize("closed", ["right", "left", "both"])
@pytest.mark.parametrize(("axes", "values"), [(1, 9), (2, 6), (3, 4), (4, 3)])
def test_intersections_equal_brute_force(axes, values, closed):
    times = [bc.Interval(*time, closed=closed) for time in twin.times(axes)]
    for seed in range(25):
        data = twin.tied_rows(seed, 1 + seed % 14, axes, values)
        found = bc.maximal_intersections(data, *times)
        inside = twin.region_incidence(found, twin.lattice(data))
        assert {frozenset(np.flatnonzero(row)) for row in inside} == twin.maximal_sets(data, closed)
        assert found.is_unique().all()


@pytest.mark.parametrize("support", ["maximal", "grid"])
@pytest.mark.parametrize(("method", "tol"), [("newton", 1e-9), ("self-consistent", 1e-6)])
@pytest.mark.parametrize("axes", [1, 2, 3])
def test_the_certificate_holds(axes, method, tol, support):
    for seed in range(30):
        data = twin.tied_rows(seed, 2 + seed, axes)
        weights = np.random.default_rng(seed).gamma(0.7, size=data.height)
        options = {"method": method, "support": support, "tol": tol, "weights": "w"}
        fit = bc.npmle(data.with_columns(w=weights), *twin.times(axes), **options)
        loglik, gap = twin.certificate(data, fit, weights)
        assert fit.gap == pytest.approx(gap, abs=1e-12)
        assert fit.gap <= tol
        assert fit.loglik == pytest.approx(loglik, abs=1e-10)
        assert fit.masses()["mass"].sum() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("axes", [2, 3])
def test_mass_sits_on_maximal_intersections(axes):
    for seed in range(30):
        data = twin.tied_rows(seed, 25, axes)
        regions = bc.npmle(data, *twin.times(axes)).masses().drop("mass").rows()
        assert set(regions) <= set(bc.maximal_intersections(data, *twin.times(axes)).rows())


def current_status(rows):
    data = bc.simulate.case2(rows, seed=5)
    return data.with_columns(
        pl.when(pl.col(left) > 0).then(np.inf).otherwise(right).alias(right)
        for left, right in twin.times()
    )


def partly_exact(rows, per_unit=1e9):
    """Two fifths of the bracketed times become exact, and all limits are rounded up."""
    data, rng = bc.simulate.visits(rows, seed=5), np.random.default_rng(5)
    for left, right in twin.times():
        exact = pl.Series(rng.random(rows) < 0.4)
        time = pl.col(left) + pl.Series(rng.uniform(0.01, 0.1, rows))
        data = data.with_columns(
            pl.when(exact).then(time).otherwise(limit).alias(limit) for limit in (left, right)
        )
    return data.select((pl.all() * per_unit).ceil())


SHAPES = {
    "case2": lambda: bc.simulate.case2(700, seed=1),
    "visits": lambda: bc.simulate.visits(700, seed=2),
    "rightcens": lambda: bc.simulate.rightcens(700, seed=3),
    "right-censored, tied": lambda: (bc.simulate.rightcens(700) * 150).select(pl.all().ceil()),
    "partly exact": lambda: partly_exact(500),
    "partly exact, tied": lambda: partly_exact(700, per_unit=100),
    "survey": lambda: bc.simulate.survey(3000, seed=4),
    "current status": lambda: current_status(700),
    "negative dependence": lambda: bc.simulate.visits(500).with_columns(
        l2=-pl.col("r2"), r2=-pl.col("l2")
    ),
    "one axis, mixed": lambda: pl.concat([bc.simulate.rightcens(700), bc.simulate.case2(700)])[
        :, :2
    ],
}


@inconsistent
@pytest.mark.parametrize("spread", [0, 3, 15])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_certificate_holds_on_larger_data_with_unequal_weights(shape, spread):
    data = SHAPES[shape]()
    weights = np.exp(spread * np.random.default_rng(0).standard_normal(data.height))
    weights /= weights.mean()
    fit = bc.npmle(data.with_columns(w=weights), *twin.times(data.width // 2), weights="w")
    loglik, gap = twin.certificate(data, fit, weights)
    assert fit.converged
    assert gap <= 1e-9 + 1e-12
    assert fit.loglik == pytest.approx(loglik, rel=1e-10)


@pytest.mark.parametrize("method", ["newton", "self-consistent"])
@pytest.mark.parametrize(("rows", "decimals"), [(1, 1), (15, 1), (200, 1), (2000, 6)])
def test_one_right_censored_axis_is_kaplan_meier(rows, decimals, method):
    for seed in range(3):
        time, event = twin.right_censored(seed, rows, decimals)
        fit = bc.npmle({"t": time, "e": event}, bc.RightCensored("t", "e"), method=method)
        np.testing.assert_allclose(
            fit.survival(time), twin.kaplan_meier(time, event, time)[0], atol=1e-7
        )


@inconsistent
@pytest.mark.parametrize(
    "data",
    [
        bc.simulate.visits(6000),
        bc.simulate.rightcens(600),
        bc.simulate.survey(5000),
        bc.simulate.case2(40_000, d=1),
        bc.simulate.visits(150, d=3),
    ],
    ids=["visits", "rightcens", "survey", "one axis", "three axes"],
)
def test_results_do_not_depend_on_row_order_or_threads(data):
    times = twin.times(data.width // 2)
    data = data.with_columns(w=np.random.default_rng(0).gamma(2, size=data.height))
    results = []
    for threads in (1, 2, 5):
        shuffled = data.sample(fraction=1, shuffle=True, seed=threads)
        with bc.parallel(threads=threads):
            fit = bc.npmle(shuffled, *times, weights="w")
            results.append((fit.masses(), fit.glance(), bc.maximal_intersections(shuffled, *times)))
    for other in results[1:]:
        assert all(a.equals(b) for a, b in zip(results[0], other, strict=True))


@pytest.mark.parametrize("method", ["newton", "self-consistent"])
def test_reaching_max_iter_warns_and_reports_the_true_gap(method):
    data = bc.simulate.case2(200)
    with pytest.warns(bc.ConvergenceWarning, match="after 2 iterations") as caught:
        fit = bc.npmle(data, *twin.times(), method=method, max_iter=2)
    assert caught[0].filename == __file__
    assert (fit.converged, fit.n_iter) == (False, 2)
    assert fit.gap == pytest.approx(twin.certificate(data, fit)[1])
    assert "Raise max_iter" in " ".join(fit.summary().split())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.clear(), "no rows"),
        (lambda d: d.drop("r2"), "no column 'r2'"),
        (lambda d: d.with_columns(l1=pl.Series(["0", "soon", "1"])), r"'l1'.*row 1 \(0-based"),
        (lambda d: d.with_columns(w=np.array([1, 1, np.inf])), r"'w'.*row 2 \(0-based"),
        (lambda d: d.with_columns(w=pl.Series([None, 1, 1])), r"'w'.*row 0 \(0-based"),
    ],
)
@pytest.mark.parametrize("lazy", [False, True])
def test_bad_data_are_named(change, message, lazy):
    data = change(pl.DataFrame({"l1": [0, 0, 1], "r1": 2, "l2": 0, "r2": 3, "w": 1}))
    with pytest.raises(bc.DataError, match=message):
        bc.npmle(data.lazy() if lazy else data, *twin.times(), weights="w")


@pytest.mark.parametrize(
    "options",
    [
        {"method": "em"},
        {"support": "all"},
        {"tol": 0},
        {"tol": np.nan},
        {"max_iter": 2.5},
        {"weight_type": "x"},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(bc.DataError, match=f"^{next(iter(options))} must be"):
        bc.npmle(twin.tied_rows(0), *twin.times(), **options)


def test_null_limits_are_open_ends_and_drop_no_row():
    data = twin.tied_rows(3, 40)
    nulls = data.with_columns(pl.all().replace([np.inf, -np.inf], [None, None]))
    fit = bc.npmle(nulls, *twin.times())
    assert fit.n_obs == 40
    assert fit.masses().equals(bc.npmle(data, *twin.times()).masses())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: bc.npmle(twin.tied_rows(0, axes=9), *twin.times(9)),
            "axes exceeds the limit of 8",
        ),
        (lambda: bc.npmle(bc.simulate.case2(3000, d=4), *twin.times(4)), "row visits"),
        (lambda: bc.maximal_intersections(bc.simulate.case2(60_000), *twin.times()), "20,000,000"),
        (
            lambda: bc.npmle(
                bc.simulate.case2(20_000), *twin.times(), method="self-consistent", support="grid"
            ),
            "grid cells",
        ),
    ],
)
def test_work_past_a_limit_is_refused(call, message):
    with pytest.raises(bc.DataError, match=message):
        call()


@inconsistent
def test_lines_that_cross_in_too_many_cycles_to_factor_exactly_reach_the_same_maximum():
    data, fits = bc.simulate.rightcens(2500), []
    for threads in (1, 3):
        with bc.parallel(threads=threads):
            fits.append(
                bc.npmle(data.sample(fraction=1, shuffle=True, seed=threads), *twin.times())
            )
    assert twin.certificate(data, fits[0], np.ones(data.height))[1] <= 1e-9 + 1e-12
    assert fits[0].masses().equals(fits[1].masses())


def test_steps_found_on_a_sample_of_many_rows_do_not_depend_on_row_order_or_threads():
    data, masses = bc.simulate.case2(30_000), []
    for threads in (1, 3):
        with bc.parallel(threads=threads):
            fit = bc.npmle(data.sample(fraction=1, shuffle=True, seed=threads), *twin.times())
        assert fit.gap <= 1e-9
        masses.append(fit.masses())
    assert masses[0].equals(masses[1])

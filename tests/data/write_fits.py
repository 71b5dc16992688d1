"""Writes a pickle of each kind of fit and a few saved files, for later versions to open.

Usage: python tests/data/write_fits.py

Run it once for each new format, and keep the folders of the earlier ones. It records the
results that each file gives, and never replaces a pickle or a saved file that is there.
"""

import json
import pickle
import warnings
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import bicens as bc

TIMES = ("l1", "r1"), ("l2", "r2")
LIMITS = {"age": (None, "limit")}
NEW = {
    "x": [1.0], "z": [0.0], "law": [2], "white": [1], "cohort": [1930], "limit": [24.0],
    "state": [3], "day": [date(2020, 1, 3)], "text": ["law 2"],
}  # fmt: skip
_ROW = pl.int_range(pl.len())
LABELS = {"psu": _ROW % 20, "stratum": _ROW % 4, "rw1": 0.5 + _ROW % 2, "rw2": 1.5 - _ROW % 2}
DESIGN = {"cluster": "psu", "strata": "stratum", "replicates": ["rw1", "rw2"], "replicate_scale": 2}
# Where each model-free fit is read, if not at the age of 22.
POINTS = {
    "npmle_dates": [date(2020, 1, 2)],
    "npmle_durations": [timedelta(days=2)],
    "npmle_three_axes": [1.0, 1.0, 1.0],
    "npmle_entry": [1.0],
}
# These fits are also written by `save`, with their rows and without.
SAVED = ("npmle_design", "npmle_dates", "groups", "gmoph", "gmm", "tobit_levels", "icreg", "copula")
SAVED_WITHOUT_ROWS = ("npmle", "gmoph_groups", "icreg", "icreg_partial", "copula")


def mean_and_variance(frame, theta):
    deviation = frame["age"].to_numpy() - theta[0]
    return np.column_stack([deviation, deviation**2 - theta[1]])


def fits():
    with warnings.catch_warnings(action="ignore"):
        return _model_free() | _hazards() | _combined() | _margins()


def _model_free():
    survey, rng = bc.simulate.survey(90), np.random.default_rng(0)
    joint = bc.npmle(survey, *TIMES)
    keyed = survey.with_columns(g=pl.Series(["a", "b", None] * 30, dtype=pl.Enum(["b", "a"])))
    entry = rng.uniform(0, 0.5, 40).round(1)
    late = {"e": entry, "t": entry + rng.integers(1, 20, 40) / 10, "d": rng.random(40) < 0.7}
    three = bc.simulate.case2(60, d=3).select(
        pl.col("^l.$").floor().cast(float), pl.col("^r.$").ceil()
    )
    days = [1, 2, 5]
    return {
        "npmle": joint,
        "npmle_dates": bc.npmle({"t": [date(2020, 1, day) for day in days]}, bc.Exact("t")),
        "npmle_durations": bc.npmle({"t": [timedelta(days=day) for day in days]}, bc.Exact("t")),
        "incidence": bc.cumulative_incidence(
            survey.with_columns(c=pl.col("r1").is_finite() * (1 + pl.int_range(90) % 2)),
            TIMES[0],
            "c",
        ),
        "npmle_three_axes": bc.npmle(three, *TIMES, ("l3", "r3")),
        "npmle_entry": bc.npmle(late, bc.RightCensored("t", "d", entry="e")),
        "npmle_sampling": bc.npmle(
            survey.with_columns(w=rng.uniform(1, 3, 90)),
            *TIMES,
            weights="w",
            weight_type="sampling",
        ),
        "npmle_design": bc.npmle(survey.with_columns(**LABELS), *TIMES, **DESIGN),
        "dabrowska_design": bc.dabrowska(
            bc.simulate.rightcens(40).with_columns(**LABELS), *TIMES, strata="stratum"
        ),
        "npmle_grid": bc.npmle(survey, *TIMES, method="self-consistent", support="grid", tol=1e-4),
        "dabrowska": bc.dabrowska(bc.simulate.rightcens(40), *TIMES),
        "marginal": joint.marginal(0),
        "bootstrap": joint.bootstrap(lambda fit: fit.survival(22, 22), 20, seed=1),
        "groups": bc.npmle(keyed, *TIMES, by="g", weights=pl.col("g").ne_missing("a").cast(int)),
    }


def _hazards():
    pairs = bc.simulate.shocks(2000)[0].with_columns(
        c=pl.int_range(2000) % 50, w=1 + pl.int_range(2000) % 3 / 2
    )
    few, exact = pairs.head(300), bc.simulate.rightcens(80).with_columns(x=pl.int_range(80) % 2)
    formulas = {"first": "x", "second": "x + z"}
    return {
        "gmoph": bc.gmoph(pairs, *TIMES, "x + C(z)"),
        "gmoph_constraints": bc.gmoph(pairs, *TIMES, "x + z", constraints="first.z = second.z"),
        "gmoph_min_chi2": bc.gmoph(pairs, *TIMES, "x + z", method="min-chi2"),
        "gmoph_weibull": bc.gmoph(pairs, *TIMES, formulas, baseline="weibull"),
        "gmoph_clusters": bc.gmoph(few, *TIMES, "x", cluster="c"),
        "gmoph_sampling": bc.gmoph(pairs, *TIMES, "x", weights="w", weight_type="sampling"),
        "gmoph_counts": bc.gmoph(pairs, *TIMES, "x", weights=pl.col("c") % 3, vcov="opg"),
        "gmoph_exact": bc.gmoph(exact, *TIMES, {"first": "x"}, breaks=[0.4, 0.8, 1.3]),
        "gmoph_groups": bc.gmoph(pairs, *TIMES, "x", by="z"),
    }


def _combined():
    extras = {
        "day": pl.date(2020, 1, 1 + pl.col("law")),
        "text": pl.format("law {}", "law"),
        "w": 1 + pl.col("state") % 3 / 2,
    }
    master, clean = (sample.with_columns(**extras) for sample in bc.simulate.census(600, 300))
    survey = {"weights": "w", "weight_type": "sampling"}
    moments = bc.Moments(mean_and_variance, {"mean": 20, "variance": 10})
    known = {"white": pl.col("white") - 0.88}

    def gmm(model, **options):
        return bc.gmm(master, clean, model, censored=LIMITS, **options)

    def tobit(model, **options):
        return bc.tobit(master, model, **({"censored": LIMITS} | options))

    young = bc.simulate.census(0, 900, seed=1)[1].filter(pl.col("age") <= 24)
    return {
        "gmm": gmm("log(age) ~ C(law) + white + bs(cohort, df=4)"),
        "gmm_iv": gmm("log(age) ~ white + [law ~ cohort + state]", method="iterated"),
        "gmm_system": gmm({"logs": "log(age) ~ law", "levels": "age ~ white"}),
        "gmm_augmented": gmm("age ~ law", augment=True, known_moments=known),
        "gmm_clusters": gmm("age ~ law + text:white", cluster="state", **survey),
        "gmm_truncated": bc.gmm(young, clean, "age ~ law", truncated={"age": (None, 24)}),
        "gmm_moments": gmm(moments),
        "gmm_groups": gmm("age ~ law", by=pl.col("state") % 2),
        "tobit": tobit("log(age) ~ C(law) + scale(cohort)"),
        "tobit_transforms": tobit("age ~ poly(cohort, 2) + C(law, contr.sum) + center(state)"),
        "tobit_levels": tobit("age ~ 0 + C(day) + cr(cohort, df=3, constraints='center')"),
        "tobit_design": bc.tobit(
            master.with_columns(**LABELS), "age ~ law", censored=LIMITS, **DESIGN
        ),
        "tobit_clusters": tobit("age ~ text", censored=(15, "limit"), cluster="state", **survey),
    }


def _margins():
    eyes, time = bc.simulate.eyes(60)[0], ("left", "right")
    wide = bc.simulate.case2(80).with_columns(x=eyes["x"][:80], z=eyes["z"][:80])
    return {
        "icreg": bc.icreg(eyes, time, "z", link="po", baseline_by=pl.col("x") > 0),
        "icreg_cox": bc.icreg(eyes, time, "x + z", baseline="nonparametric", cluster="id"),
        "icreg_partial": bc.icreg(
            bc.simulate.eyes(60, exact=True)[0], time, "x + z", baseline="cox", cluster="id"
        ),
        "copula": bc.copula(eyes, time, formula="x + z", pair="id", family="bb1"),
        "copula_wide": bc.copula(wide, *TIMES, formula="z", baseline="weibull"),
    }


def values():
    """Public values that are no fits, and that users may have pickled beside them."""
    return (
        bc.HypothesisTest(1.5, 1, 0.25, "a null", "a method"),
        bc.npmle({"t": [1]}, bc.Exact("t")).summary(),
        bc.Interval("l", "r", name="age"),
        bc.RightCensored("t", "e"),
        bc.DataError("a cause"),
    )


def results(name, fit):
    """What the fit answers to each question that it can, as plain values."""
    if isinstance(fit, bc.GroupFits):
        groups = {f"group {key}": results(name, each) for key, each in fit.items()}
        return groups | {"failures": sorted(map(str, fit.failures))}
    answers = {}
    for question, ask in _questions(name, fit).items():
        with warnings.catch_warnings(action="ignore"):
            try:
                answers[question] = _plain(ask())
            except bc.DataError:
                continue
    return answers


def _questions(name, fit):
    if isinstance(fit, bc.Bootstrap):
        return {"tidy": fit.tidy, "replicates": lambda: fit.replicates, "seed": lambda: fit.seed}
    if isinstance(fit, bc.Marginal):
        return {
            "quantile": lambda: fit.quantile(0.5),
            "cdf": lambda: fit.cdf(22),
            "masses": fit.masses,
            "tidy": lambda: fit.tidy([22], inference="information", bounds=True),
        }
    shared = {"glance": fit.glance, "summary": lambda: fit.summary().splitlines()[0]}
    if isinstance(fit, bc.IncidenceFit):
        return shared | {"tidy": lambda: fit.tidy([22], inference="information")}
    if isinstance(fit, bc.DabrowskaFit):
        return shared | {
            "tidy": lambda: fit.tidy([1], [1], inference="information"),
            "median": lambda: fit.marginal(0).quantile(0.5),
        }
    if isinstance(fit, bc.NpmleFit):
        at = POINTS.get(name, [22, 22])
        return shared | {
            "masses": fit.masses,
            "unique": lambda: fit.unique,
            "bounds": lambda: fit.cdf_bounds(*at),
            "tidy": lambda: fit.tidy(*([t] for t in at), inference="information", bounds=True),
            "covariance": lambda: fit.covariance(*at),
            "median": lambda: fit.marginal(0).quantile(0.5),
            "correlation": lambda: fit.correlation("kendall", 30),
            "bootstrap": lambda: fit.bootstrap(lambda each: each.loglik, 5, seed=1).tidy(),
        }
    last = list(fit.coef)[-1]
    shared |= {"tidy": fit.tidy, "vcov": lambda: fit.vcov, "wald": lambda: fit.wald_test(last)}
    if isinstance(fit, bc.TobitFit):
        return shared | {"predict": lambda: fit.predict(NEW, "censored")}
    if isinstance(fit, bc.GmmFit):
        return shared | {
            "predict": lambda: fit.predict(NEW, "logs" if name == "gmm_system" else None),
            "nuisance": lambda: fit.nuisance,
            "j_test": fit.j_test,
            "first_stage": fit.first_stage,
            "compare": fit.compare,
            "same_population": fit.test_same_population,
            "by_column": lambda: fit.test_same_population().by_column,
        }
    if isinstance(fit, bc.IcregFit | bc.CopulaFit):
        own = {"dependence": fit.dependence} if isinstance(fit, bc.CopulaFit) else {}
        return (
            shared
            | own
            | {
                "predict": lambda: fit.predict(NEW, 1.0),
                "baseline": fit.baseline,
                "simulate": lambda: fit.simulate(NEW, seed=1),
                "lr_test": lambda: fit.lr_test(last),
                "goodness_of_fit": fit.goodness_of_fit,
            }
        )
    return shared | {
        "predict": lambda: fit.predict(NEW, 0.4, 0.8),
        "together": lambda: fit.predict(NEW, of="together", upto=1),
        "baseline": fit.baseline,
        "simulate": lambda: fit.simulate(NEW, seed=1),
        "lr_test": lambda: fit.lr_test(last),
        "independence": lambda: fit.test_independence().statistic,
        "test_baseline": lambda: fit.test_baseline("exponential"),
        "proportionality": fit.test_proportionality,
        "goodness_of_fit": fit.goodness_of_fit,
    }


def _plain(value):
    if isinstance(value, pl.DataFrame):
        value = value.to_dict(as_series=False)
    if isinstance(value, bc.HypothesisTest):
        value = [value.statistic, value.df, value.p_value]
    return json.loads(
        json.dumps(value.tolist() if hasattr(value, "tolist") else value, default=str)
    )


def assert_gives(found, recorded, where):
    """Later versions may add results and columns, but must give all the recorded ones."""
    if isinstance(recorded, dict):
        for key, value in recorded.items():
            assert key in found, f"{where}: {key}"
            assert_gives(found[key], value, f"{where}: {key}")
    elif isinstance(recorded, list):
        for one, other in zip(found, recorded, strict=True):
            assert_gives(one, other, where)
    elif isinstance(recorded, float):
        assert found == pytest.approx(recorded, rel=1e-6, abs=1e-9, nan_ok=True), where
    else:
        assert found == recorded, where


def write(folder):
    folder.mkdir(exist_ok=True)
    for name, fit in fits().items():
        if not (path := folder / f"{name}.pickle").exists():
            path.write_bytes(pickle.dumps(fit))
        if name in SAVED and not (path := folder / f"{name}.bicens").exists():
            fit.save(path)
        if name in SAVED_WITHOUT_ROWS and not (path := folder / f"{name}.no_rows.bicens").exists():
            fit.save(path, rows=False)
    if not (path := folder / "values.pkl").exists():
        path.write_bytes(pickle.dumps(values()))
    _write_results(folder / "results.json", read(folder))
    _write_results(folder / "saved_results.json", read_saved(folder))


def _write_results(path, by_name):
    lines = (f"{json.dumps(name)}: {json.dumps(answers)}" for name, answers in by_name.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def read_saved(folder):
    return {
        path.stem: results(path.stem.removesuffix(".no_rows"), bc.load(path))
        for path in sorted(folder.glob("*.bicens"))
    }


def read(folder):
    stored = {path.stem: path.read_bytes() for path in sorted(folder.glob("*.pickle"))}
    return {name: results(name, pickle.loads(content)) for name, content in stored.items()}


if __name__ == "__main__":
    from bicens._results.storage import FORMAT

    write(Path(__file__).parent / f"format_{FORMAT}")

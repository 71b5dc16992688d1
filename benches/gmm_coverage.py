"""Coverage of gmm's intervals, the size and power of its tests, and its gain in precision.

Usage: python benches/gmm_coverage.py [--samples 1000] [DESIGN ...]
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

import bicens as bc

N_MASTER, N_REFRESHMENT = 6000, 2000
Y, X = pl.col("y"), pl.col("x")
OLS, IV = "y ~ x + w", "y ~ w + [x ~ z1 + z2 + z3]"
TOP = {"y": (None, "limit")}
CAPPED = pl.min_horizontal("y", "limit").alias("y")


def population(rng: np.random.Generator, n: int, kind: str, fault: float = 0) -> pl.DataFrame:
    """The coefficients are 1 (constant), 1 (x) and 0.5 (w), with skewed, heteroskedastic errors.

    `fault` lets the instrument z3 into the outcome.
    """
    z1, z2, z3, shared, own = rng.normal(size=(5, n))
    w, town = rng.integers(0, 2, n), rng.integers(0, n // 10, n)
    if kind == "clustered":
        z1, shared = rng.normal(size=(2, n // 10))[:, town]
    x = 0.5 * z1 + 0.4 * z2 + 0.3 * z3 + 0.5 * own + 0.5 * shared
    error = (rng.gamma(4, 0.5, n) - 2) * (0.8 + 0.4 * w)
    index = 1 + x + 0.5 * w + fault * z3
    y = index + error + (0.5 * shared if kind in ("endogenous", "clustered") else 0)
    if kind == "whole":
        y = np.floor(y + rng.random(n))  # rounding at random keeps the mean
    if kind == "counts":
        y = rng.poisson(np.exp(0.5 * index) * rng.gamma(8, 1 / 8, n)).astype(float)
    limit = rng.integers(2, 4, n) + 2.0 * (kind == "counts")
    columns = {"y": y, "x": x, "w": w, "z1": z1, "z2": z2, "z3": z3, "limit": limit}
    return pl.DataFrame(columns).with_columns(town=town + rng.integers(2**40))


def exponential_mean(frame: pl.DataFrame, theta: Any) -> Any:
    y, x, w, z1, z3 = frame.select("y", "x", "w", "z1", "z3").to_numpy().T
    residual = y * np.exp(-0.5 * (theta[0] + theta[1] * x + theta[2] * w)) - 1
    return np.column_stack([residual, x * residual, w * residual, z1 * residual, z3 * residual])


def capped(frame: pl.DataFrame) -> pl.DataFrame:
    return frame.with_columns(CAPPED)


def cut(frame: pl.DataFrame) -> pl.DataFrame:
    return frame.filter(pl.col("limit") >= Y)


@dataclass(frozen=True)
class Design:
    kind: str
    model: Any
    hide: Callable[[pl.DataFrame], pl.DataFrame] = capped
    options: dict[str, Any] = field(default_factory=lambda: {"censored": TOP})
    fault: float = 0


NONLINEAR = bc.Moments(exponential_mean, {"Intercept": 0.5, "x": 0.5, "w": 0})
SURVEY = {"censored": TOP, "weights": "weight", "weight_type": "sampling"}
DESIGNS = {
    "censored": Design("plain", OLS),
    "ties": Design("whole", OLS),
    "regressor": Design(
        "plain", OLS, lambda f: f.with_columns(X.clip(-1.5, 0.7)), {"censored": {"x": (-1.5, 0.7)}}
    ),
    "truncated": Design("plain", OLS, cut, {"truncated": TOP}),
    "iv": Design("endogenous", IV),
    "truncated-iv": Design("endogenous", IV, cut, {"truncated": TOP}),
    "nonlinear": Design("counts", NONLINEAR),
    "augment": Design("plain", OLS, options={"censored": TOP, "augment": True}),
    "known": Design("plain", OLS, options={"censored": TOP, "known_moments": Y - 1.25}),
    "both": Design(
        "endogenous",
        IV,
        lambda f: capped(f.filter(Y >= -0.5)),
        {"censored": TOP, "truncated": {"y": (-0.5, None)}},
    ),
    "clustered": Design("clustered", IV, options={"censored": TOP, "cluster": "town"}),
    "survey": Design("endogenous", IV, options=SURVEY),
    "bad-instrument": Design("endogenous", IV, fault=0.08),
    "shifted": Design("plain", OLS, lambda f: capped(f.with_columns(Y + 0.2))),
}
COMPARED = ("ties", "truncated", "clustered", "survey", "shifted")
# Power needs fewer samples than size does.
FAULTY = ("bad-instrument", "shifted")
TRUTH = np.array([1, 1, 0.5])
TERMS = ("Intercept", "x", "w")


def draw(rng: np.random.Generator, n: int, design: Design) -> pl.DataFrame:
    if "weights" not in design.options:
        return population(rng, n, design.kind, design.fault)
    # The survey takes rows with a low outcome half as often.
    frame = population(rng, n * 4 // 3, design.kind).with_columns(weight=1.0 + (Y < 1))
    return frame.filter(pl.Series(rng.random(len(frame))) < 1 / pl.col("weight"))


def alone(frame: pl.DataFrame, design: Design) -> list[float]:
    """The model's two-step GMM estimate from one clean sample, in NumPy."""
    names = {OLS: ("x", "w"), IV: ("w", "z1", "z2", "z3")}.get(design.model, ("x", "w", "z1", "z3"))
    y, one = frame["y"].to_numpy(), np.ones(len(frame))
    x, z = (np.column_stack([one, *(frame[name] for name in it)]) for it in (TERMS[1:], names))
    weighted = z * (frame["weight"].to_numpy() if "weights" in design.options else one)[:, None]
    theta, variance = TRUTH, weighted.T @ z
    for _ in range(2):
        for _ in range(6 if design.model is NONLINEAR else 1):
            residual, slope = y - x @ theta, one
            if design.model is NONLINEAR:
                ratio = y * np.exp(-0.5 * x @ theta)
                residual, slope = ratio - 1, 0.5 * ratio
            slopes = (weighted.T * slope) @ x
            chosen = np.linalg.solve(variance, slopes).T
            step = np.linalg.solve(chosen @ slopes, chosen @ weighted.T @ residual)
            theta = theta + step
        scores = weighted * (residual - slope * (x @ step))[:, None]
        variance = scores.T @ scores
    return theta.tolist()


def one_sample(name: str, index: int) -> list[float]:
    """Estimates, their errors, the refreshment sample's own estimates, and three p-values."""
    design, rng = DESIGNS[name], np.random.default_rng([index, *name.encode()])
    master, refreshment = design.hide(draw(rng, N_MASTER, design)), draw(rng, N_REFRESHMENT, design)
    fit = bc.gmm(master, refreshment, design.model, **design.options)
    same = fit.test_same_population().p_value if name in COMPARED else np.nan
    tests = [fit.j_test().p_value, fit.wald_test("x = 1, w = 0.5").p_value, same]
    return (
        [table[term] for table in (fit.coef, fit.se) for term in TERMS]
        + alone(refreshment, design)
        + tests
    )


def table_row(name: str, results: list[list[float]]) -> str:
    estimates, errors, alone, p_values = np.split(np.array(results), 4, axis=1)
    covered = (np.abs(estimates - TRUTH) <= 1.959964 * errors).mean(axis=0)
    rejected = ["" if np.isnan(p).all() else f"{100 * np.mean(p < 0.05):.1f}" for p in p_values.T]
    cells = [
        ", ".join(f"{100 * share:.1f}" for share in covered),
        ", ".join(f"{ratio:.2f}" for ratio in estimates.std(axis=0) / alone.std(axis=0)),
        *rejected,
    ]
    return f"| {name} | {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", metavar="DESIGN", help=", ".join(DESIGNS))
    parser.add_argument("--samples", type=int, default=1000)
    options = parser.parse_args()
    warnings.simplefilter("error")
    print("| design | coverage, % | SD ratio | J | Wald | same population |")
    print("|---" * 6 + "|")
    for name in options.designs or DESIGNS:
        n_samples = options.samples // 5 if name in FAULTY else options.samples
        results = [one_sample(name, index) for index in range(n_samples)]
        print(table_row(name, results), flush=True)


if __name__ == "__main__":
    main()

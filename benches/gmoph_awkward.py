"""gmoph on awkward designs drawn at random: does an interval cover, or is the user warned?

python benches/gmoph_awkward.py [STUDY ...] [--samples N] [--cells A,B]

Sample i of a cell always has the same seed. The times are drawn here, not by the code under test.
"""

import argparse
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
from scipy.special import chdtri, log_ndtr

import bicens as bc
from gmoph_study import EFFECTS, RATES, SHOCKS, TIMES, inspected

Rng = np.random.Generator
SCHEMES = ("grid", "visits", "exact")
EFFECT_OF = {"x": EFFECTS[:, 0], "z": EFFECTS[:, 1] / 2, "rare": np.array([0.3, 0.3, 0])}


@dataclass(frozen=True)
class Design:
    """Shock k has the cumulative hazard rate_k (t − delay)^shape_k at covariates of zero."""

    n: int
    scheme: str
    shapes: tuple[float, ...]
    delay: float = 0
    common: float = RATES[2]
    rare: int = 0
    """How many pairs have a third covariate, of `first` and `second`."""
    clusters: int = 0
    """Pairs in a cluster share x, and a Gaussian copula with correlation 0.3 joins their shocks."""
    treated: float = 0.5
    """The share of clusters, or else of pairs, with x = 1."""
    rounding: float = 0
    as_intervals: bool = False
    """Whether a rounded time is given as the interval that it stands for."""
    weight_spread: float = 0
    """The standard deviation of the log of sampling weights."""
    declared: bool = True
    """Whether the weights are said to be sampling weights."""
    early: float = 0.8
    """Predictions are made where the first duration's survival is this, and where it is 0.5."""
    between: bool = False
    """Whether predictions on a grid fall between its points."""
    asked_x: int = 0
    """Predictions are for this x, with the other covariates at zero."""

    @property
    def rates(self) -> np.ndarray:
        return np.array([*RATES[:2], self.common])

    def survival(self, first: np.ndarray, second: np.ndarray, x: int = 0) -> np.ndarray:
        times = np.maximum(np.array([first, second, np.maximum(first, second)]) - self.delay, 0)
        rates = self.rates * np.exp(x * EFFECT_OF["x"])
        return np.exp(-rates @ times ** np.array(self.shapes)[:, None])

    def quantiles(self, survivals: np.ndarray) -> np.ndarray:
        times = self.delay + np.geomspace(1e-5, 50, 2000)
        return np.interp(-survivals, -self.survival(times, 0 * times), times)

    def draw(self, rng: Rng) -> pl.DataFrame:
        n, groups = self.n, self.clusters or self.n
        cluster = np.arange(n) % groups
        columns = {
            "x": (cluster < round(self.treated * groups)).astype(float),
            "z": rng.standard_normal(n),
            "rare": (rng.permutation(n) < self.rare).astype(float),
        }
        index = sum(EFFECT_OF[name][:, None] * values for name, values in columns.items())
        own, shared = rng.standard_normal((2, 3, n))
        hazards = -log_ndtr(0.7**0.5 * own + 0.3**0.5 * shared[:, cluster])
        with np.errstate(divide="ignore"):
            powers = hazards / (self.rates[:, None] * np.exp(index))
        times = self.delay + powers ** (1 / np.array(self.shapes)[:, None])
        t1, t2 = np.minimum(times[:2], times[2])
        weights = rng.lognormal(5, self.weight_spread, n)
        pairs = pl.DataFrame(columns | {"t1": t1, "t2": t2, "cluster": cluster, "w": weights})
        return self._observed(pairs, rng)

    def _observed(self, pairs: pl.DataFrame, rng: Rng) -> pl.DataFrame:
        end = self.quantiles(np.array([0.25]))[0]
        if self.scheme == "grid":
            grid = self.quantiles(np.array([self.early, 0.65, 0.5, 0.3]))
            return inspected(pairs, np.tile(grid, (self.n, 1)))
        if self.scheme == "visits":
            return inspected(pairs, rng.uniform(end / 16, 3 * end / 16, (self.n, 8)).cumsum(axis=1))
        stop, unit = pl.Series(rng.uniform(0.5 * end, 1.5 * end, self.n)), self.rounding * end
        if unit:
            stop = (stop / unit).ceil() * unit
        for j in "12":
            time = (pl.col(f"t{j}") / unit).ceil() if unit else pl.col(f"t{j}")
            left, right = (time - self.as_intervals) * (unit or 1), time * (unit or 1)
            pairs = pairs.with_columns(
                pl.when(right <= stop).then(left).otherwise(stop).alias(f"l{j}"),
                pl.when(right <= stop).then(right).alias(f"r{j}"),
            )
        return pairs

    def fit(self, pairs: pl.DataFrame) -> bc.GmophFit:
        own = "x + z" + " + rare" * bool(self.rare)
        formula = {"first": own, "second": own, "both": "x + z" if self.common else "1"}
        options: dict[str, Any] = {"cluster": "cluster"} if self.clusters else {}
        if self.weight_spread:
            options |= {"weights": "w"} | ({"weight_type": "sampling"} if self.declared else {})
        return bc.gmoph(pairs, *TIMES, formula, **options)

    def asked(self) -> np.ndarray:
        return self.quantiles(np.array([0.92, 0.58] if self.between else [self.early, 0.5]))


def log_uniform(rng: Rng, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def count(rng: Rng, low: int, high: int) -> int:
    return round(log_uniform(rng, low, high))


def shapes(rng: Rng, low: float, high: float) -> tuple[float, ...]:
    return tuple(log_uniform(rng, low, high) * rng.uniform(0.9, 1.1, 3))


def healthy(rng: Rng) -> Design:
    return Design(count(rng, 500, 1000), str(rng.choice(SCHEMES)), shapes(rng, 0.8, 1.3))


# What each cell changes in a healthy design.
CELLS: dict[str, Callable[[Rng], dict[str, Any]]] = {
    "healthy": lambda rng: {},
    "healthy clusters": lambda rng: {"clusters": count(rng, 80, 300)},
    "healthy weights": lambda rng: {"weight_spread": rng.uniform(0.1, 0.4)},
    "rising": lambda rng: {"shapes": shapes(rng, 2, 5), "early": 0.93},
    "falling": lambda rng: {"shapes": shapes(rng, 0.4, 0.7)},
    "late": lambda rng: {"delay": rng.uniform(1, 4), "shapes": shapes(rng, 1, 2), "early": 0.93},
    "between": lambda rng: {"scheme": "grid", "between": True, "shapes": shapes(rng, 0.4, 4)},
    "weak shock": lambda rng: {"common": log_uniform(rng, 0.01, 0.08)},
    "rare level": lambda rng: {"rare": count(rng, 3, 60)},
    "small": lambda rng: {"n": count(rng, 40, 300)},
    "few clusters": lambda rng: {"clusters": count(rng, 6, 50)},
    "few treated": lambda rng: {"clusters": 60, "treated": count(rng, 1, 15) / 60, "asked_x": 1},
    "rounded": lambda rng: {"scheme": "exact", "rounding": log_uniform(rng, 0.003, 0.2)},
    "rounded intervals": lambda rng: {
        "scheme": "exact",
        "rounding": log_uniform(rng, 0.07, 0.2),
        "as_intervals": True,
    },
    "uneven weights": lambda rng: {"weight_spread": rng.uniform(0.7, 2)},
    "undeclared weights": lambda rng: {"weight_spread": 0.5, "declared": False},
}

# In these the summary is read too, to see whether it rejects a model that is true.
SUMMARISED = ("healthy", "healthy clusters", "healthy weights", "rising", "falling", "late")
# Where most fits warn, more samples are needed to judge the rest.
SAMPLES = dict.fromkeys(SUMMARISED[:3], 150) | dict.fromkeys(
    ("between", "rare level", "few clusters", "few treated"), 400
)


def designs(cell: str, samples: int) -> Iterator[tuple[Design, Rng]]:
    for seed in range(samples):
        rng = np.random.default_rng([zlib.crc32(cell.encode()), seed])
        yield replace(healthy(rng), **CELLS[cell](rng)), rng


@contextmanager
def listening() -> Iterator[list[warnings.WarningMessage]]:
    """Only bicens' own warnings count. Any other is a fault."""
    with warnings.catch_warnings(record=True, action="error") as caught:
        warnings.simplefilter("always", bc.DataWarning)
        warnings.simplefilter("always", bc.ConvergenceWarning)
        yield caught


def intervals(design: Design, rng: Rng, summarised: bool) -> list[dict[str, Any]]:
    """For each coefficient and prediction: whether it is covered, and what the user was told."""

    def row(kind: str, table: dict[str, Any], truth: float, said: list[Any]) -> dict[str, Any]:
        low, high = table["conf_low"], table["conf_high"]
        covered = low is not None and bool(low <= truth <= high)
        return {"kind": kind, "covered": covered, "said": " ".join(str(w.message) for w in said)}

    with listening() as of_fit:
        fit = design.fit(design.draw(rng))
    rows = []
    for each in fit.tidy().iter_rows(named=True):
        shock, name = each["term"].split(".")
        # Only the rare level's own intervals count in its cell, or the others would hide them.
        if name == "rare" or not design.rare:
            rows.append(row("coefficients", each, EFFECT_OF[name][SHOCKS.index(shock)], of_fit))
    early, middle = design.asked()
    for first, second in ((early, 0), (middle, 0), (early, middle)):
        with listening() as of_prediction:
            table = fit.predict({"x": [design.asked_x], "z": [0], "rare": [0]}, first, second)
        truth = design.survival(np.array([first]), np.array([second]), design.asked_x)[0]
        rows.append(row("predictions", table.row(0, named=True), truth, of_fit + of_prediction))
    if summarised:
        verdicts = {
            "rejected in the summary": "reject this model" in fit.summary(),
            "goodness of fit below 0.01": fit.goodness_of_fit().p_value < 0.01,
        }
        rows += [
            {"kind": kind, "covered": None, "said": "yes" * it} for kind, it in verdicts.items()
        ]
    return rows


def coverage(cells: list[str], samples: int) -> None:
    print("| cell | intervals | warned | covered, unwarned | covered, all | missed in silence |")
    for cell in cells or CELLS:
        chosen = designs(cell, samples or SAMPLES.get(cell, 100))
        drawn = (intervals(*each, cell in SUMMARISED) for each in chosen)
        rows = pl.DataFrame([row for sample in drawn for row in sample])
        for (kind,), part in rows.group_by("kind", maintain_order=True):
            warned, covered = part["said"] != "", part["covered"]
            shares = [warned, covered.filter(~warned), covered, ~warned & ~covered]
            if covered.null_count():
                shares = [warned]
            print(f"| {cell} | {kind} | {' | '.join(map(percent, shares))} |", flush=True)


def independence(cells: list[str], samples: int) -> None:
    """On irregular visits with default breaks: without a common shock, and with a weak one."""
    print("| cell | size | warned | power |")
    for cell in cells or ("healthy", "rising", "falling", "late"):
        rejected: dict[float, list[bool]] = {0: [], 0.03: []}
        warned = []
        for seed, (drawn, rng) in enumerate(designs(cell, samples)):
            null = replace(drawn, scheme="visits", common=0)
            for common in list(rejected)[: 1 + (seed < samples / 5)]:
                with listening() as said:
                    test = null.fit(replace(null, common=common).draw(rng)).test_independence()
                rejected[common].append(test.p_value < 0.05)
                warned += [bool(said)] * (not common)
        shares = map(pl.Series, (rejected[0], warned, rejected[0.03]))
        print(f"| {cell} | {' | '.join(map(percent, shares))} |", flush=True)


def yardstick(cells: list[str], samples: int) -> None:
    """The size of the likelihood ratio test in the true model, on the samples of `independence`."""
    from bicens._gmoph.hazards import Pieces
    from bicens._gmoph.mle import solve
    from bicens._gmoph.model import ParameterIndex, ShockModel
    from bicens._gmoph.reading import PairRequest, parse_formulas, read_pairs
    from bicens._inference.restrictions import AffineSubspace
    from bicens._times.kinds import as_time

    formulas = parse_formulas({"first": "x + z", "second": "x + z"})
    times, columns = tuple(map(as_time, TIMES)), ["x", "z"]
    request = PairRequest(times=times, columns=columns, formulas=formulas, zero_allowed=False)
    layout = ParameterIndex((2, 2, 0), Pieces(np.ones(1)), (True, True, False))
    absent = ShockModel(layout, AffineSubspace.whole(4), ("constant", "constant", "absent"))
    present = replace(absent, forms=("constant",) * 3)
    print("| cell | size |")
    for cell in cells or ("healthy", "rising", "falling", "late"):
        rejected = []
        for drawn, rng in designs(cell, samples):
            pairs = replace(drawn, scheme="visits", common=0).draw(rng)
            # On this clock the margins are Weibull, with shapes near 1.
            since = (pl.col(*TIMES[0], *TIMES[1]) - drawn.delay).clip(0)
            clocked = pairs.with_columns(since ** float(np.mean(drawn.shapes[:2])))
            sample = read_pairs(clocked, request)[0]
            null = solve(sample, absent)
            gain = solve(sample, present, null.parameters).loglik - null.loglik
            rejected.append(2 * gain > chdtri(1, 0.1))
        print(f"| {cell} | {percent(pl.Series(rejected))} |", flush=True)


def maxima(cells: list[str], samples: int) -> None:
    """How often 15 random starts beat the fit, at 150 pairs."""
    from bicens._gmoph.likelihood import Likelihood
    from bicens._gmoph.mle import maximise_over, solve

    outcomes = []
    for drawn, rng in designs("small", samples):
        design = replace(drawn, n=150, common=log_uniform(rng, 0.05, 0.25))
        with listening() as said:
            fit = design.fit(design.draw(rng))
        sample, model = fit._fitted.sample, fit._fitted.model
        objective, single = Likelihood(sample, model.layout).derivatives, solve(sample, model)
        centre, best = model.start_near(single.parameters), fit.loglik
        for moves in rng.standard_normal((15, len(centre))):
            start = np.where(model.non_negative, centre * np.exp(moves), moves)
            best = max(best, maximise_over(objective, model, start, sample.size, 1e-6, 60).loglik)
        missed = best > fit.loglik + 0.05
        outcomes.append((best > single.loglik + 0.05, missed, missed and not said))
    labels = ("one start misses", "the fit misses", "the fit misses without a warning")
    for label, total in zip(labels, np.sum(outcomes, axis=0), strict=True):
        print(f"{label}: {total} of {samples}")


def percent(flags: pl.Series) -> str:
    return f"{100 * flags.to_numpy().mean():.1f}" if len(flags) else ""


STUDIES = {
    "coverage": (coverage, 0),
    "independence": (independence, 250),
    "yardstick": (yardstick, 250),
    "maxima": (maxima, 50),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    parser.add_argument("--samples", type=int)
    parser.add_argument("--cells", type=lambda text: text.split(","), default=[])
    options = parser.parse_args()
    for chosen in options.studies or STUDIES:
        study, default = STUDIES[chosen]
        study(options.cells, options.samples or default)

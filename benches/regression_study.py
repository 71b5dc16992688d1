"""Coverage of intervals and size of tests of `icreg` and `copula`, on `eyes(400)`.

Usage: python benches/regression_study.py [samples] [part ...]
The parts are copula, icreg, scores, strong, clusters and scan.
"""

import sys
import warnings
from collections import defaultdict
from contextlib import suppress
from itertools import product

import numpy as np
import polars as pl
from scipy import stats

import bicens as bc

TIME, TERMS = ("left", "right"), "x + z"
PERSON = pl.DataFrame({"x": [1], "z": [0.5]})
RISK, TIMES = np.exp(0.5 - 0.3 * 0.5), np.array([0.5, 1.5, 2.5])
CUMULATIVE = {"weibull": lambda t: (t / 2) ** 1.5, "hump": lambda t: np.log1p((t / 1.5) ** 3)}
RATE = {"weibull": lambda t: 0.75 * (t / 2) ** 0.5, "hump": lambda t: 3 * t**2 / (1.5**3 + t**3)}
MEDIAN = {
    "weibull": 2 * (np.log(2) / RISK) ** (1 / 1.5),
    "hump": 1.5 * np.expm1(np.log(2) / RISK) ** (1 / 3),
}


def covered(names, table, truth):
    inside = (table["conf_low"].to_numpy() <= truth) & (truth <= table["conf_high"].to_numpy())
    return dict(zip(names, inside, strict=True))


def rejected(**tests):
    return {f"size {name}": test.p_value < 0.05 for name, test in tests.items()}


def of_margin(fit, baseline):
    survival = np.exp(-RISK * CUMULATIVE[baseline](TIMES))
    found = (
        covered("xz", fit.tidy(), np.array([0.5, -0.3]))
        | covered([f"S({it})" for it in TIMES], fit.predict(PERSON, TIMES), survival)
        | covered(["hazard"], fit.predict(PERSON, 1.5, of="hazard"), RISK * RATE[baseline](1.5))
        | covered(["median"], fit.predict(PERSON, of="quantile"), MEDIAN[baseline])
        | rejected(lr=fit.lr_test("x = 0.5"), proportionality=fit.test_proportionality())
    )
    with suppress(bc.DataError):
        found |= rejected(fit=fit.goodness_of_fit())
    return found


def copula(seed, baseline, exact):
    frame = bc.simulate.eyes(400, seed, baseline=baseline, exact=exact)[0]
    fit = bc.copula(frame, TIME, formula=TERMS, pair="id", family="clayton")
    u, v = np.exp(-RISK * CUMULATIVE[baseline](np.array([1.5, 1.0])))
    joint = (u**-2 + v**-2 - 1) ** -0.5
    given = fit.predict(PERSON, 1.5, given={"second": (None, 1.0)})
    apart = bc.simulate.eyes(400, seed, "independent", baseline=baseline, exact=exact)[0]
    family = ("clayton", "frank", "gumbel", "bb1")[seed % 4]
    null = bc.copula(apart, TIME, formula=TERMS, pair="id", family=family)
    return (
        of_margin(fit, baseline)
        | covered(["tau"], fit.dependence().filter(term="kendall"), 0.5)
        | covered(["joint"], fit.predict(PERSON, 1.5, 1.0), joint)
        | covered(["given"], given, (u - joint) / (1 - v))
        | rejected(independence=null.test_independence())
    )


def icreg(seed, baseline, exact):
    frame = bc.simulate.eyes(400, seed, baseline=baseline, exact=exact)[0]
    fit = bc.icreg(frame, TIME, TERMS, baseline="nonparametric", cluster="id")
    return of_margin(fit, baseline)


def scores(seed, baseline, exact):
    """A hundred null variants in each sample."""
    frame = bc.simulate.eyes(400, seed, baseline=baseline, exact=exact)[0]
    genotypes = np.random.default_rng([seed, 1]).binomial(2, 0.3, (400, 100)).repeat(2, 0)
    fits = {
        "size copula": bc.copula(frame, TIME, formula=TERMS, pair="id", family="clayton"),
        "size icreg": bc.icreg(frame, TIME, TERMS, baseline="nonparametric", cluster="id"),
    }
    return {name: (it.score_tests(genotypes)["p_value"] < 0.05).mean() for name, it in fits.items()}


def strong(seed, exact):
    """Clayton's τ = 0.95."""
    frame = bc.simulate.eyes(400, seed, theta=38, exact=exact)[0]
    fit = bc.copula(frame, TIME, formula=TERMS, pair="id", family="clayton")
    return (
        covered("xz", fit.tidy(), np.array([0.5, -0.3]))
        | covered(["tau"], fit.dependence().filter(term="kendall"), 0.95)
        | {"converged": fit.converged}
    )


def clusters(seed):
    """40 clusters of 25 pairs. A pair's draws are its cluster's with a chance of 0.4."""
    random, pool = np.random.default_rng(seed), bc.simulate.eyes(1040, seed)[0]
    site = np.arange(1000) // 25
    source = np.where(random.random(1000) < 0.4, 1000 + site, np.arange(1000))
    frame = pool[(2 * source[:, None] + [0, 1]).ravel()].with_columns(
        id=np.arange(1000).repeat(2), site=site.repeat(2), stratum=site.repeat(2) // 10
    )
    fit = bc.copula(
        frame, TIME, formula=TERMS, pair="id", family="clayton", cluster="site", strata="stratum"
    )
    return (
        covered("xz", fit.tidy(), np.array([0.5, -0.3]))
        | covered(["tau"], fit.dependence().filter(term="kendall"), 0.5)
        | covered(["S(1.5)"], fit.predict(PERSON, 1.5), np.exp(-RISK * CUMULATIVE["weibull"](1.5)))
    )


def scan(count=100_000):
    """The tail of null variants, and the strongest against full refits."""
    frame = bc.simulate.eyes(400)[0]
    fit = bc.copula(frame, TIME, formula=TERMS, pair="id", family="clayton")
    for frequency in (0.005, 0.02, 0.1, 0.4):
        matrix = np.random.default_rng(0).binomial(2, frequency, (400, count)).astype(np.int8)
        tests = fit.score_tests(matrix.repeat(2, 0)).with_row_index().drop_nulls()
        plain, gaps = stats.chi2.sf(tests["statistic"], 1), []
        for index, own in tests.sort("p_value").head(20).select("index", "neg_log10_p").rows():
            more = frame.with_columns(g=matrix[:, index].repeat(2))
            refit = bc.copula(more, TIME, formula=f"{TERMS} + g", pair="id", family="clayton")
            gaps.append(own + np.log10(stats.chi2.sf(2 * (refit.loglik - fit.loglik), 1)))
        rates = [f"{(it < 1e-4).mean() / 1e-4:.1f}" for it in (plain, tests["p_value"].to_numpy())]
        print(
            f"frequency {frequency}: rare {tests['rare'].mean():.0%}; p < 1e-4, over its due: "
            f"chi-square {rates[0]}, reported {rates[1]}; -log10 p less a refit's: "
            f"{min(gaps):.2f} to {max(gaps):.2f}"
        )


def report(name, n_samples, study, *arguments):
    results = defaultdict(list)
    for seed in range(n_samples):
        for key, value in study(seed, *arguments).items():
            results[key].append(value)
    shares = (f"{key} {100 * np.mean(values):.1f}" for key, values in results.items())
    print(name, *arguments, ":", ", ".join(shares), flush=True)


def main(n_samples, parts):
    warnings.simplefilter("ignore")
    designs = list(product(CUMULATIVE, (False, True)))
    studies = {
        copula: designs,
        icreg: designs,
        scores: designs,
        strong: [(False,), (True,)],
        clusters: [()],
    }
    for study, cases in studies.items():
        for arguments in cases if study.__name__ in parts else ():
            report(study.__name__, n_samples, study, *arguments)
    if "scan" in parts:
        scan()


if __name__ == "__main__":
    with bc.parallel(threads=1):
        count = int(sys.argv[1]) if sys.argv[1:] else 1000
        main(count, sys.argv[2:] or ["copula", "icreg", "scores", "strong", "clusters", "scan"])

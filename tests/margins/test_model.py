"""The core's terms against slow twins, and their derivatives against differences."""

from itertools import product

import numpy as np
import pytest

from bicens._likelihood.contributions import KernelTerms
from bicens._margins.kernel import (
    AFTER,
    BEFORE,
    BETWEEN,
    EXACT,
    FAMILIES,
    UNKNOWN,
    MarginKernel,
    dependence_in,
    level_of,
    rise_of,
)
from copula_twin import LAWS, log_copula

KINDS = (UNKNOWN, AFTER, BEFORE, BETWEEN, EXACT)
# The usual parameters: next to independence, moderate, and at a τ of about 0.95.
CASES = [
    *(("clayton", [it]) for it in (1e-9, 2, 38)),
    *(("frank", [it]) for it in (1e-9, 5, 78, -5, -78)),
    *((family, [it]) for family in ("gumbel", "joe") for it in (1 + 1e-9, 2, 25)),
    *(("gaussian", [it]) for it in (0, 0.6, 0.99, -0.6, -0.99)),
    *(("bb1", it) for it in ([1e-9, 1 + 1e-9], [1, 1.5], [6, 5])),
    ("independent", []),
]


def core_parameters(family, usual):
    if family == "gaussian":
        return np.arctanh(usual)
    return np.array(usual, float) - {"gumbel": 1, "joe": 1, "bb1": [0, 1]}.get(family, 0)


def terms(link, family, kinds, values):
    """`values` are the levels and rises, and then the parameters."""
    names = [level_of(0), rise_of(0), level_of(1), rise_of(1)]
    names += [dependence_in(slot) for slot in FAMILIES[family].slots]
    found = MarginKernel(link, family, list(kinds))(dict(zip(names, values, strict=True)))
    hessians = [[found.hessians[one][other] for other in names] for one in names]
    return KernelTerms(found.values, [found.gradients[name] for name in names], hessians)


def every_kind(family, usual, narrow):
    """Each two kinds, and then intervals so narrow that their corners cancel."""
    random = np.random.default_rng(0)
    kinds = np.array([*product(KINDS, KINDS), *((BETWEEN, it) for it in KINDS[1:])], np.uint8).T
    levels, rises = random.uniform(-2, 0.5, kinds.shape), random.uniform(0.1, 0.8, kinds.shape)
    rises[0, -4:] = rises[1, -2] = narrow
    parameters = [np.full(kinds.shape[1], it) for it in core_parameters(family, usual)]
    return np.ascontiguousarray(kinds), [levels[0], rises[0], levels[1], rises[1], *parameters]


def limits(link, kind, level, rise):
    first, second = LAWS[link].sf([level, level + rise])
    return [(1, 0), (first, 0), (1, first), (first, second), (first, first)][kind]


@pytest.mark.parametrize(("family", "usual"), CASES)
def test_a_pair_of_any_kinds_has_the_chance_of_the_textbook(family, usual):
    link = list(LAWS)[CASES.index((family, usual)) % 3]
    kinds, values = every_kind(family, usual, 1e-5)
    found = terms(link, family, kinds, values).values
    for unit, value in enumerate(found):
        members = [
            (kinds[at, unit], values[2 * at][unit], values[2 * at + 1][unit]) for at in (0, 1)
        ]
        expected = log_copula(family, usual, *(limits(link, *it) for it in members))
        expected += sum(
            LAWS[link].logpdf(z) + np.log(slope) for it, z, slope in members if it == EXACT
        )
        assert value == pytest.approx(expected, abs=1e-8), members


@pytest.mark.parametrize("link", LAWS)
@pytest.mark.parametrize(("family", "usual"), CASES)
def test_the_derivatives_are_those_of_the_values(family, usual, link):
    kinds, values = every_kind(family, usual, 2e-3)
    here = terms(link, family, kinds, values)
    for at, value in enumerate(values):
        step = 1e-4 * value if at in (1, 3) else np.full(len(value), 1e-5)
        up, down = (
            terms(link, family, kinds, [*values[:at], value + it, *values[at + 1 :]])
            for it in (step, -step)
        )
        slopes = (np.array([up.values, *up.gradients]) - [down.values, *down.gradients]) / 2 / step
        np.testing.assert_allclose([here.gradients[at], *here.hessians[at]], slopes, 1e-4, 1e-4)


@pytest.mark.parametrize("link", LAWS)
@pytest.mark.parametrize(("family", "usual"), CASES)
def test_a_limit_far_out_is_an_open_end(family, usual, link):
    def first_is(kind, level, rise):
        kinds = np.array([[kind] * 5, KINDS], np.uint8)
        values = [
            np.full(5, it) for it in (level, rise, -0.3, 0.5, *core_parameters(family, usual))
        ]
        found = terms(link, family, kinds, values)
        return [found.values, found.gradients[0], found.hessians[0][0]]

    np.testing.assert_allclose(
        first_is(BETWEEN, -900.0, 900.0), first_is(BEFORE, 0.0, 0.0), atol=1e-9
    )
    np.testing.assert_allclose(first_is(BETWEEN, 0.0, 900.0), first_is(AFTER, 0.0, 0.0), atol=1e-9)


@pytest.mark.parametrize(("family", "usual"), [it for it in CASES if it[1] and it[1][0] > 0.9])
def test_a_pair_that_the_dependence_all_but_rules_out_keeps_a_finite_log(family, usual):
    kinds = np.array(list(product(KINDS[1:], KINDS[1:])), np.uint8).T.copy()
    values = [np.full(16, it) for it in (3.0, 0.1, -9.0, 0.1, *core_parameters(family, usual))]
    found = terms("ph", family, kinds, values)
    assert np.isfinite([found.values, *found.gradients, *np.concatenate(found.hessians)]).all()

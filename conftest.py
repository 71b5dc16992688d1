"""Set-up shared by the tests and the examples in docstrings."""

import os
import sys

import numpy as np
import polars as pl
import pytest

import bicens

os.environ["MPLBACKEND"] = "agg"


def pytest_make_parametrize_id(val, argname):
    # Compressed files hold the time, and parallel workers must agree on the tests' names.
    return argname if isinstance(val, bytes) else None


@pytest.fixture(scope="session")
def marriage():
    times = (bicens.Interval(f"{x}_left", f"{x}_right", name=x) for x in ("husband", "wife"))
    return bicens.npmle(bicens.datasets.marriage(), *times, weights="count")


@pytest.fixture(scope="session")
def eyes():
    return bicens.simulate.eyes(300)[0]


@pytest.fixture(autouse=True)
def _names_in_examples(doctest_namespace, marriage, eyes):
    doctest_namespace.update(bc=bicens, np=np, pl=pl, marriage=marriage, eyes=eyes)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")

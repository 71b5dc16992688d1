"""Long work shows one progress bar, and only where it is wanted."""

import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import bicens as bc
from batch_samples import ESTIMATORS, TIMES, samples
from bicens._runtime import progress


@pytest.fixture
def no_delay(monkeypatch):
    """Make a bar appear at once."""
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)


@pytest.mark.usefixtures("no_delay")
@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_batch_shows_one_bar_on_standard_error(name, capsys):
    with bc.parallel(progress=True):
        ESTIMATORS[name](*samples(name), by="g")
    out, error = capsys.readouterr()
    assert (out, "/3 " in error, "groups" in error) == ("", True, True)
    assert "steps" not in error and "iterations" not in error


@pytest.mark.usefixtures("no_delay")
@pytest.mark.parametrize("name", ["gmoph", "gmm", "tobit"])
def test_a_regression_counts_its_steps(name, capsys):
    with bc.parallel(progress=True):
        ESTIMATORS[name](*samples(name))
    assert " steps" in capsys.readouterr().err


@pytest.mark.usefixtures("no_delay")
def test_a_bootstrap_counts_replicates_on_an_executor_too(capsys):
    fit = bc.npmle(*samples("npmle"), *TIMES)
    with ThreadPoolExecutor(2) as pool, bc.parallel(executor=pool, progress=True):
        fit.bootstrap(lambda each: each.loglik, 20, seed=1)
    assert "/20 " in capsys.readouterr().err


@pytest.mark.parametrize(
    ("terminal", "asked", "delay", "shown"),
    [
        (True, None, 0, True),
        (False, None, 0, False),
        (True, False, 0, False),
        (True, True, 99, False),
    ],
)
def test_a_bar_needs_a_terminal_and_a_wait(monkeypatch, capsys, terminal, asked, delay, shown):
    monkeypatch.setattr(progress, "DELAY_SECONDS", delay)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    with bc.parallel(progress=asked):
        ESTIMATORS["npmle"](*samples("npmle"), by="g")
    assert bool(capsys.readouterr().err) == shown

"""Forks and Ctrl-C, each in a child process of the test's own."""

import os
import signal
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs POSIX signals and fork")

START = """
import os, signal, sys
import polars as pl
import bicens as bc
from bicens._runtime import progress, workers

signal.signal(signal.SIGINT, signal.default_int_handler)
signal.alarm(100)
TIMES = ("l1", "r1"), ("l2", "r2")
small = bc.simulate.survey(600).with_columns(g=pl.int_range(pl.len()) % 3)
first = bc.npmle(small, *TIMES)
"""
FORK = """
resampled = first.bootstrap(lambda fit: fit.loglik, 8, seed=1).std_error
if not (child := os.fork()):
    signal.alarm(30)
    fit = bc.npmle(small, *TIMES)
    again = fit.bootstrap(lambda fit: fit.loglik, 8, seed=1).std_error
    os._exit(0 if (fit.loglik, again) == (first.loglik, resampled) else 1)
sys.exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
"""
# The first report of progress shows that the work is under way.
INTERRUPT = """
def announce(*_):
    progress.Progress._show = lambda *_: None
    print("working", flush=True)

fine = bc.npmle(bc.simulate.visits(1000), *TIMES)
workers.seconds_to_start = lambda: -1.0
endless = dict(method="self-consistent", tol=1e-300, max_iter=10**12)
def stuck(frame, theta):
    signal.alarm(100)
    while frame["white"][0]:
        pass
    return frame["age"].to_numpy()[:, None] - theta
try:
    with bc.parallel(threads=2):
        progress.Progress._show = announce
        {work}
except KeyboardInterrupt:
    print("interrupted")
with bc.parallel(threads=2):
    print(bc.npmle(small, *TIMES).loglik == first.loglik, len({after}))
"""
NPMLE_BATCH = "bc.npmle(small, *TIMES, by='g')"


def test_a_child_forked_after_a_fit_can_fit():
    assert subprocess.run([sys.executable, "-c", START + FORK], timeout=120).returncode == 0


@pytest.mark.parametrize(
    ("work", "after"),
    [
        ("bc.npmle(bc.simulate.visits(3000), *TIMES, **endless)", NPMLE_BATCH),
        ("first.bootstrap(lambda fit: fit.loglik, 10**7)", NPMLE_BATCH),
        (
            "fine.tidy(*[[step / 50 for step in range(150)]] * 2, inference='likelihood')",
            NPMLE_BATCH,
        ),
        (
            "bc.npmle(bc.simulate.visits(600).hstack(small[['g']]), *TIMES, by='g', **endless)",
            NPMLE_BATCH,
        ),
        (
            "bc.gmm(*bc.simulate.census(2000, 1000), bc.Moments(stuck, [20]), by='white')",
            "bc.tobit(small, 'l1 ~ l2', censored=(0, None), by='g')",
        ),
    ],
    ids=["one fit", "bootstrap", "likelihood", "batch on threads", "batch on processes"],
)
def test_ctrl_c_stops_the_work_and_the_next_fit_works(work, after):
    command = [sys.executable, "-c", START + INTERRUPT.format(work=work, after=after)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as child:
        try:
            assert child.stdout.readline() == "working\n"
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=120) == ("interrupted\nTrue 3\n", "")
        finally:
            child.kill()

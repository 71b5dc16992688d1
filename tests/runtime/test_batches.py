"""A batch gives the same results on threads, our own workers, an executor and Dask."""

import importlib
import multiprocessing
import os
import pickle
import signal
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import loky
import numpy as np
import pytest

import bicens as bc
from batch_samples import ESTIMATORS, LIMITS, TIMES, samples, with_cell
from bicens._runtime import batches, user_code, workers


def everything():
    """Run every kind of work that can be sent elsewhere, and return its results as plain values."""
    results = {name: fit(*samples(name), by="g").tidy().rows() for name, fit in ESTIMATORS.items()}
    (survey,) = samples("npmle")
    (master, refreshment) = samples("gmm")
    resampled = bc.npmle(survey, *TIMES).bootstrap(lambda fit: fit.survival(22, 22), 70, seed=1)
    mean = bc.Moments(lambda frame, theta: frame["age"].to_numpy()[:, None] - theta, [20])
    with pytest.warns(bc.DataWarning, match="row 250 "):
        means = bc.gmm(
            with_cell(master, "age", 250, 99), refreshment, mean, censored=LIMITS, by="g"
        )
    return results | {
        "bounds": bc.npmle(survey, *TIMES, by="g")[0].survival_bounds(22, 22),
        "replicates": resampled.replicates.tolist(),
        "permutations": bc.compare_groups(survey, *TIMES, by="g", n_permutations=19, seed=1),
        "moments": (means.tidy().rows(), means[0].compare().rows(), str(means.failures[1])),
    }


@pytest.fixture(scope="module")
def expected():
    """Return the results on one thread, which every other way of running must equal."""
    with bc.parallel(threads=1):
        return everything()


@pytest.fixture
def eager_workers(monkeypatch):
    """Make two worker processes seem worth starting for any batch."""
    monkeypatch.delenv("BICENS_MAX_THREADS", raising=False)
    monkeypatch.setattr(workers, "seconds_to_start", lambda: -1.0)
    with bc.parallel(threads=2):
        yield


@pytest.fixture(scope="module")
def client():
    """Yield a client of a local Dask cluster with two worker processes."""
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "processes": True}
    with (
        distributed.LocalCluster(
            host="127.0.0.1",
            dashboard_address=None,
            **options,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def test_two_threads_give_the_same(expected):
    with bc.parallel(threads=2):
        assert everything() == expected


@pytest.mark.usefixtures("eager_workers")
def test_our_own_workers_give_the_same(expected):
    users_own = loky.get_reusable_executor(max_workers=1)
    assert everything() == expected
    processes = batches.map_in_processes(lambda chunk: [os.getpid() for _ in chunk], range(8), "")
    assert os.getpid() not in processes
    assert loky.get_reusable_executor(max_workers=1) is users_own


MODEL = """
import functools
SHIFT = 1
double = functools.cache(lambda value: 2 * value)
def shifted(chunk):
    return [double(item) + SHIFT for item in chunk]
"""


@pytest.fixture
def model(tmp_path, monkeypatch):
    """Yield a module of the user's, which is imported from a folder and not installed."""
    (tmp_path / "users_model.py").write_text(MODEL)
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("users_model")
    sys.modules.pop("users_model", None)


def test_a_function_is_sent_as_it_is_and_not_as_it_would_be_imported(model):
    model.SHIFT = 100
    sent = pickle.dumps(batches._Job(model.shifted, [1, 2]))
    del sys.modules["users_model"]
    assert pickle.loads(pickle.loads(sent)()) == [102, 104]
    assert pickle.loads(user_code.pickled(bc.Moments)) is bc.Moments


@pytest.mark.parametrize("change", ["nothing", "reload", "folder", "variable"])
def test_workers_are_kept_only_while_they_would_find_what_we_do(change, model, monkeypatch):
    with workers.workers(2) as first:
        pass
    if change == "reload":
        importlib.reload(model)
    elif change == "folder":
        monkeypatch.chdir("..")
    elif change == "variable":
        monkeypatch.setenv("SHIFT", "3")
    with workers.workers(2) as second:
        assert (second is first) == (change == "nothing")


@pytest.mark.usefixtures("eager_workers")
def test_a_batch_goes_on_here_if_our_workers_die():
    parent = os.getpid()

    def squares(chunk):
        return [item**2 for item in chunk] if os.getpid() == parent else os._exit(1)

    with pytest.warns(bc.DataWarning, match="goes on with one core"):
        assert batches.map_in_processes(squares, range(5), "") == [0, 1, 4, 9, 16]


@pytest.mark.parametrize(
    ("durations", "kept_here"),
    [([0.01] * 50, 50), ([1.5] + [0.01] * 49, 50), ([0.2] * 50, 2), ([9] * 4, 1), ([9] * 2, 2)],
)
def test_workers_start_only_when_the_rest_would_repay_them(monkeypatch, durations, kept_here):
    elapsed = []
    monkeypatch.setattr(workers, "seconds_to_start", lambda: 2.0)
    monkeypatch.setattr(batches, "time", type("Clock", (), {"monotonic": lambda: sum(elapsed)}))
    for duration in batches._until_workers_pay(durations, 2, is_long=False):
        elapsed.append(duration)
    assert len(elapsed) == kept_here


@pytest.mark.parametrize(
    "make",
    [
        lambda: ThreadPoolExecutor(3),
        lambda: ProcessPoolExecutor(2, multiprocessing.get_context("spawn")),
    ],
    ids=["threads", "processes"],
)
def test_an_executor_gives_the_same(expected, make):
    with make() as executor, bc.parallel(executor=executor):
        assert everything() == expected


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forking_executor_is_refused_where_it_would_hang():
    executor = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with executor, bc.parallel(executor=executor), pytest.raises(bc.DataError, match="spawn"):
        ESTIMATORS["tobit"](*samples("tobit"), by="g")


def test_dask_gives_the_same(expected, client):
    with bc.parallel(executor=client):
        assert everything() == expected


def test_dask_gives_the_same_when_a_worker_is_killed_mid_run(client):
    fit = bc.npmle(bc.simulate.survey(1000), *TIMES)
    with bc.parallel(threads=1):
        expected = fit.bootstrap(lambda each: each.survival(22, 22), 256, seed=3).replicates
    victim = min(client.run(os.getpid).values())
    calls = []
    unfinished = []

    def statistic(refit):
        # The first call is on the fit itself, and the second on the first chunk that returns.
        calls.append(refit)
        if len(calls) == 2:
            unfinished.append(sum(map(len, client.processing().values())))
            os.kill(victim, signal.SIGKILL)
        return refit.survival(22, 22)

    with bc.parallel(executor=client):
        replicates = fit.bootstrap(statistic, 256, seed=3).replicates
    np.testing.assert_array_equal(replicates, expected)
    assert unfinished[0] > 0
    assert victim not in client.run(os.getpid, on_error="ignore").values()


def test_groups_on_dask_survive_a_worker_that_dies_in_one_of_them(client, tmp_path):
    parent = os.getpid()
    mark = tmp_path / "killed"

    def mean(frame, theta):
        if os.getpid() != parent and frame["g"][0] == 4 and not mark.exists():
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return frame["age"].to_numpy()[:, None] - theta

    def fit():
        return bc.gmm(*samples("gmm", 8), bc.Moments(mean, [20]), censored=LIMITS, by="g").tidy()

    with bc.parallel(threads=1):
        expected = fit()
    with bc.parallel(executor=client):
        assert fit().equals(expected)
    assert mark.exists()
    client.wait_for_workers(2, timeout=60)

"""The limits on threads hold for bicens and for BLAS, and follow a container's quota."""

import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import scipy.linalg  # noqa: F401 (it loads a second BLAS)
from threadpoolctl import threadpool_info, threadpool_limits

import bicens as bc
from batch_samples import ESTIMATORS, LIMITS, TIMES, samples
from bicens import _core
from bicens._runtime import blas, parallel
from bicens._runtime.parallel import thread_count
from bicens._runtime.quota import cpu_quota


def blas_threads():
    """Return the set of the numbers of threads that the loaded BLAS libraries use."""
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture
def two_blas_threads(monkeypatch):
    """Give BLAS two threads, on what seems to be a machine of eight cores."""
    monkeypatch.delenv("BICENS_MAX_THREADS", raising=False)
    monkeypatch.setattr(blas, "cores", lambda: 8)
    with threadpool_limits(2, user_api="blas"):
        if blas_threads() != {2}:
            pytest.skip("This BLAS has no threads to set.")
        yield


def test_blocks_nest_and_the_variable_caps_them(monkeypatch):
    monkeypatch.delenv("BICENS_MAX_THREADS", raising=False)
    with bc.parallel(threads=5):
        with bc.parallel(progress=False):
            assert thread_count() == 5
        with bc.parallel(threads=1):
            assert thread_count() == 1
        monkeypatch.setenv("BICENS_MAX_THREADS", "3")
        assert thread_count() == 3


V1 = {"cpu.cfs_quota_us": "250000\n", "cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/", {"cpu.max": "150000 100000\n"}, 2),
        ("0::/", {"cpu.max": "max 100000\n"}, None),
        ("0::/as/the/host/sees/it", {"cpu.max": "20000 100000"}, 1),
        ("0::/a/b", {"a/cpu.max": "300000 100000", "a/b/cpu.max": "800000 100000"}, 3),
        ("0::/a", {"other/cpu.max": "100000 100000", "a/cpu.max": "odd"}, None),
        ("3:cpuset:/b\n1:cpu:/a", {f"cpu/a/{name}": text for name, text in V1.items()}, 3),
        ("2:cpu,cpuacct:/docker/1", {f"cpu,cpuacct/{name}": text for name, text in V1.items()}, 3),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, None),
        ("", {}, None),
    ],
)
def test_a_containers_quota_is_read(membership, files, expected, tmp_path):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cpu_quota(tmp_path) == expected


@pytest.mark.usefixtures("two_blas_threads")
def test_a_quota_limits_our_threads_and_those_of_blas(monkeypatch):
    monkeypatch.setattr(parallel, "cpu_quota", lambda: 1)
    monkeypatch.setattr(blas, "cores", parallel.cores)
    monkeypatch.setattr(blas, "processors", lambda: 64)
    with blas.bounded_blas():
        assert (thread_count(), blas_threads()) == (1, {1})


def test_bad_settings_are_refused(monkeypatch):
    for settings in ({"threads": 0}, {"threads": 1.5}, {"executor": "dask"}):
        with pytest.raises(bc.DataError, match=next(iter(settings))), bc.parallel(**settings):
            pass
    monkeypatch.setenv("BICENS_MAX_THREADS", "all")
    for name, fit in ESTIMATORS.items():
        with pytest.raises(bc.DataError, match=r"^BICENS_MAX_THREADS"):
            fit(*samples(name), by="g")


@pytest.mark.usefixtures("two_blas_threads")
@pytest.mark.parametrize(
    ("threads", "variable", "by", "expected"),
    [(1, "", None, 1), (4, "1", None, 1), (4, "", None, 2), (4, "", "g", 1)],
)
def test_blas_is_bounded_during_a_fit_only(monkeypatch, threads, variable, by, expected):
    seen = set()
    lock = threading.Lock()

    def moments(frame, theta):
        with lock:  # It cannot be pickled, which keeps the groups in this process.
            seen.update(seen or blas_threads())
        return frame["age"].to_numpy()[:, None] - theta

    monkeypatch.setenv("BICENS_MAX_THREADS", variable)
    with bc.parallel(threads=threads):
        bc.gmm(*samples("gmm"), bc.Moments(moments, [20]), censored=LIMITS, by=by)
    assert (seen, blas_threads()) == ({expected}, {2})


@pytest.mark.usefixtures("two_blas_threads")
def test_limits_that_overlap_end_with_the_last():
    first = blas.bounded_blas()
    second = blas.bounded_blas()
    with bc.parallel(threads=1):
        first.__enter__()
        second.__enter__()
    first.__exit__(None, None, None)
    assert blas_threads() == {1}
    second.__exit__(None, None, None)
    assert blas_threads() == {2}


def test_fits_from_several_python_threads_equal_those_made_in_turn():
    def fit(name, threads):
        with bc.parallel(threads=threads):
            return ESTIMATORS[name](*samples(name), by="g").tidy()

    expected = {name: fit(name, 1) for name in ESTIMATORS}
    names = [*ESTIMATORS] * 4
    filters = list(warnings.filters)
    before = blas_threads()
    with ThreadPoolExecutor(6) as pool:
        tables = list(pool.map(fit, names, [1] * 8 + [2] * 8))
    assert all(table.equals(expected[name]) for name, table in zip(names, tables, strict=True))
    assert (warnings.filters, blas_threads()) == (filters, before)


def test_the_gil_is_released_during_a_native_fit(monkeypatch):
    native = _core.fit
    entered = threading.Event()
    order = []

    def watched(columns, ends, settings, runner):
        entered.set()
        # Without a report to make, the call runs no Python, which could itself hand over the GIL.
        result = native(columns, ends, settings, (runner[0], None))
        order.append("the fit ended")
        return result

    data = bc.simulate.visits(2000)
    interval = sys.getswitchinterval()
    bc.npmle(data.head(10), *TIMES)
    monkeypatch.setattr(_core, "fit", watched)
    other = threading.Thread(target=lambda: entered.wait(60) and order.append("Python ran"))
    sys.setswitchinterval(100)
    try:
        other.start()
        bc.npmle(data, *TIMES)
    finally:
        sys.setswitchinterval(interval)
        other.join()
    assert order == ["Python ran", "the fit ended"]

"""Workers, clusters, interruptions, warm starts and pooling."""

import copy
import inspect
import io
import os
import pickle
import signal
import subprocess
import sys
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import joblib
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_array_equal
from sklearn import config_context
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_score
from threadpoolctl import threadpool_info, threadpool_limits

from skglmmboot import (
    BootstrapInference,
    FractionalLogitMixedRegressor,
    JackknifeInference,
    _progress,
)
from skglmmboot._inference.refits.batched import BatchedJob
from skglmmboot.datasets import make_fractional_mixed
from skglmmboot.exceptions import FewLevelsWarning
from tests.helpers import bootstrap, frame, quiet


def run(boot, data):
    return boot.fit(data.X, data.y, data.groups)


def assert_same_run(first, second):
    for name in (
        "bootstrap_params_",
        "bootstrap_standard_errors_",
        "conf_int_",
        "pvalues_",
    ):
        assert_array_equal(getattr(first, name), getattr(second, name))


@pytest.mark.slow
@pytest.mark.slow
@pytest.mark.parametrize("backend", ["loky", "threading", "multiprocessing"])
@pytest.mark.parametrize(("estimator", "n_resamples"), [(None, 1300), (Ridge(), 50)])
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_results_do_not_depend_on_the_backend(data, backend, estimator, n_resamples):
    serial = run(bootstrap(estimator, n_resamples), data)
    with joblib.parallel_config(backend=backend):
        assert_same_run(run(clone(serial).set_params(n_jobs=2), data), serial)


class CountsBlasThreads(Ridge):
    def fit(self, X, y):
        super().fit(X, y)
        pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
        self.intercept_ = max(pool["num_threads"] for pool in pools)
        return self


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_workers_use_one_blas_thread(data, backend):
    options = {"inner_max_num_threads": 2} if backend == "loky" else {}
    with threadpool_limits(2), joblib.parallel_config(backend=backend, **options):
        before = threadpool_info()
        boot = run(bootstrap(CountsBlasThreads(), 40, n_jobs=2), data)
        assert threadpool_info() == before
    assert_array_equal(boot.bootstrap_params_[:, 0], 1)


class Logged(Ridge):
    """Logs each unpickling, and kills its process once if the trigger file exists."""

    def __init__(self, folder=None, parent=None):
        super().__init__()
        self.folder, self.parent = folder, parent

    def __setstate__(self, state):
        vars(self).update(state)
        with open(Path(self.folder, "received"), "a") as log:
            print(os.getpid(), file=log)

    def fit(self, X, y):
        if os.getpid() != self.parent:
            fits = Path(self.folder, f"fits of {os.getpid()}")
            with fits.open("a") as log:
                log.write(".")
            # By now this worker has finished a task.
            if fits.stat().st_size > 100:
                while Path(self.folder, "hold").exists():
                    time.sleep(0.01)
                try:
                    Path(self.folder, "trigger").unlink()
                    os.kill(os.getpid(), signal.SIGKILL)
                except FileNotFoundError:
                    pass
        return super().fit(X, y)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.slow
@pytest.mark.xdist_group("dask")
def test_dask_gives_the_same_results_and_gets_the_data_once(data, client, tmp_path):
    serial = run(bootstrap(n_resamples=1300), data)
    with joblib.parallel_config(backend="dask"):
        assert_same_run(run(clone(serial), data), serial)
        run(bootstrap(Logged(str(tmp_path), os.getpid()), 600), data)
    receipts = [int(pid) for pid in (tmp_path / "received").read_text().split()]
    assert [receipts.count(pid) for pid in client.run(os.getpid).values()] == [1, 1]


@pytest.mark.slow
@pytest.mark.xdist_group("dask")
def test_bootstraps_nested_in_dask_tasks_finish(data, client):
    arguments = (bootstrap(Ridge(), 39), data.X, data.y)
    with joblib.parallel_config(backend="dask"):
        scores = cross_val_score(*arguments, cv=4, n_jobs=-1)
    assert_array_equal(scores, cross_val_score(*arguments, cv=4))


@pytest.mark.slow
@pytest.mark.xdist_group("dask")
def test_dask_survives_a_lost_worker(data, client, tmp_path):
    (tmp_path / "trigger").touch()
    with joblib.parallel_config(backend="dask"):
        boot = run(bootstrap(Logged(str(tmp_path), os.getpid()), 400), data)
    assert not (tmp_path / "trigger").exists()
    assert_same_run(boot, run(bootstrap(Ridge(), 400), data))


@pytest.mark.slow
def test_a_killed_worker_stops_the_run_and_warm_start_resumes_it(
    data, tmp_path, monkeypatch
):
    (tmp_path / "trigger").touch()
    # No worker dies before a result is in, however slowly the other one starts.
    (hold := tmp_path / "hold").touch()
    monkeypatch.setattr(
        _progress._Bar, "update", lambda *_: hold.unlink(missing_ok=True)
    )
    boot = bootstrap(Logged(str(tmp_path), os.getpid()), 400, n_jobs=2, warm_start=True)
    with pytest.raises(RuntimeError, match="terminated"):
        run(boot, data)
    assert 0 < boot.n_resamples_ < 400
    assert_same_run(run(boot, data), run(bootstrap(Ridge(), 400), data))


@pytest.fixture
def computed(monkeypatch):
    """The blocks that the batched path computes; a block at 600 is interrupted once."""
    starts, original = [], BatchedJob.run

    def logged(self, scheme, seed, block):
        starts.append(block.start)
        if starts == [0, 200, 400, 600]:
            raise KeyboardInterrupt
        return original(self, scheme, seed, block)

    monkeypatch.setattr(BatchedJob, "run", logged)
    return starts


def test_warm_start_resumes_after_ctrl_c_and_pickling(data, computed):
    boot = bootstrap(n_resamples=900, warm_start=True)
    with pytest.raises(KeyboardInterrupt):
        run(boot, data)
    assert len(boot.bootstrap_params_) == boot.n_resamples_ == 600
    resumed = run(pickle.loads(pickle.dumps(boot)), data)
    assert computed[4:] == [600, 800]
    assert_same_run(resumed, run(bootstrap(n_resamples=900), data))


@pytest.mark.parametrize("estimator", [None, Ridge()])
def test_warm_start_extends_to_the_unbroken_run(data, estimator):
    boot = run(bootstrap(estimator, 57, warm_start=True), data)
    run(boot.set_params(n_resamples=230), data)
    assert_same_run(boot, run(bootstrap(estimator, 230), data))


def test_warm_start_keeps_a_seed_that_it_drew_itself(data):
    boot = run(bootstrap(random_state=None, warm_start=True), data)
    first, rows = boot.bootstrap_params_, boot.get_resample(5)[0]
    run(boot.set_params(n_resamples=150), data)
    assert_array_equal(boot.bootstrap_params_[:99], first)
    assert_array_equal(boot.get_resample(5)[0], rows)


@pytest.mark.parametrize(
    ("params", "cause"),
    [
        ({"n_resamples": 50}, "n_resamples"),
        ({"random_state": 1}, "random_state"),
        ({"studentize": "robust"}, "studentize"),
        ({"resample_by": "rows"}, "resample_by"),
        ({"estimator": FractionalLogitMixedRegressor(alpha=0.1)}, "estimator"),
    ],
)
def test_warm_start_refuses_other_settings(data, params, cause):
    boot = run(bootstrap(warm_start=True), data)
    with pytest.raises(ValueError, match=cause):
        run(boot.set_params(**params), data)
    assert boot.n_resamples_ == 99


@pytest.mark.parametrize("name", ["X", "y", "groups"])
def test_other_data_are_refused(data, name):
    boot = run(bootstrap(warm_start=True), data)
    data[name][[0, 1]] = data[name][[1, 0]]
    with pytest.raises(ValueError, match="different data"):
        run(boot, data)
    with pytest.raises(ValueError, match="different data"):
        BootstrapInference.combine([boot, run(bootstrap(random_state=1), data)])


def test_combine_pools_runs(data):
    first, second = (
        run(bootstrap(n_resamples=n, random_state=n), data) for n in (99, 100)
    )
    pooled = BootstrapInference.combine([first, pickle.loads(pickle.dumps(second))])
    assert (pooled.n_resamples, first.n_resamples_) == (199, 99)
    assert_array_equal(pooled.bootstrap_params_[99:], second.bootstrap_params_)
    assert_array_equal(pooled.get_resample(101)[0], second.get_resample(2)[0])
    t = (pooled.bootstrap_params_ - first.params_) / pooled.bootstrap_standard_errors_
    assert_array_equal(
        pooled.conf_int_[:, 0].round(9),
        (first.params_ - np.sort(t, 0)[194] * first.standard_errors_).round(9),
    )
    with pytest.raises(ValueError, match="overlapping seeds"):
        BootstrapInference.combine([pooled, second])
    run(pooled.set_params(warm_start=True, n_resamples=250), data)
    longer = run(bootstrap(n_resamples=151, random_state=100), data)
    assert_array_equal(pooled.bootstrap_params_[99:], longer.bootstrap_params_)


INTERRUPTED = """
import signal
from skglmmboot import BootstrapInference
from skglmmboot.datasets import make_fractional_mixed

signal.signal(signal.SIGINT, signal.default_int_handler)
X, y, groups = make_fractional_mixed(random_state=0, return_X_y_groups=True)
boot = BootstrapInference(n_resamples=10**7, n_jobs=2, verbose=True)
try:
    boot.fit(X, y, groups)
except KeyboardInterrupt:
    print(boot.n_resamples_)
"""


@pytest.mark.slow
def test_ctrl_c_stops_the_workers_and_keeps_the_resamples():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", INTERRUPTED], **pipes) as process:
        for line in process.stderr:
            if "/10000000" in line and "| 0/" not in line:
                break
        workers = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(signal.SIGINT)
        output, _ = process.communicate(timeout=60)
    assert 0 < int(output) < 10**7
    _, alive = psutil.wait_procs(workers, timeout=10)
    assert workers
    assert all(worker.status() == psutil.STATUS_ZOMBIE for worker in alive)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "verbose", "quiet_seconds", "shown"),
    [
        (io.StringIO, True, 1000, True),
        (io.StringIO, "auto", 0, False),
        (Terminal, "auto", 0, True),
        (Terminal, "auto", 1000, False),
        (Terminal, False, 0, False),
    ],
)
def test_progress_bar(data, monkeypatch, stream, verbose, quiet_seconds, shown):
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", quiet_seconds)
    monkeypatch.setattr(sys, "stderr", stream())
    run(bootstrap(verbose=verbose), data)
    assert ("99/99" in sys.stderr.getvalue()) == shown


@quiet
@pytest.mark.parametrize(
    ("n_levels", "params"),
    [
        (100, {}),
        (1500, {}),
        ((100, 30), {"studentize": "robust"}),
        (50, {"resample_by": "rows"}),
    ],
)
def test_working_memory_is_respected(n_levels, params):
    data = make_fractional_mixed(3000, 5, n_levels=n_levels, rho=0.9, random_state=0)
    boot = bootstrap(n_resamples=120, **params)
    with config_context(working_memory=16):
        tracemalloc.start()
        run(boot, data).marginal_effects(data.X, data.groups)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 16 * 2**20


def test_workers_need_neither_scikit_learn_nor_pandas():
    code = (
        "import sys; from skglmmboot._inference.refits import batched, worker;"
        "print(sorted({'sklearn', 'pandas'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


@pytest.mark.slow
@pytest.mark.xdist_group("dask")
def test_dask_gets_the_backends_submit_options(data, client, tmp_path):
    address, pid = next(iter(client.run(os.getpid).items()))
    with joblib.parallel_config(backend="dask", workers=[address]):
        run(bootstrap(Logged(str(tmp_path), os.getpid()), 200), data)
    receipts = set(map(int, (tmp_path / "received").read_text().split()))
    assert receipts - {os.getpid()} == {pid}


@pytest.mark.parametrize(("n_resamples", "width"), [(10**9, 1), (10**7, 60)])
def test_resamples_that_no_memory_could_hold_are_refused(n_resamples, width):
    data = make_fractional_mixed(600, width, coef=0.0, rho=1.0, random_state=0)
    with pytest.raises(ValueError, match=r"n_resamples=.*MiB"):
        run(bootstrap(n_resamples=n_resamples), data)


@pytest.mark.parametrize("verbose", ["auto", False])
def test_long_fits_and_readings_show_progress(data, verbose, monkeypatch, capsys):
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", 0.0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    boot = bootstrap(None, 99, verbose=verbose).fit(data.X, data.y, data.groups)
    assert ("Fitting" in capsys.readouterr().err) == bool(verbose)
    boot.predict_interval(data.X, data.groups)
    assert ("Predicting" in capsys.readouterr().err) == bool(verbose)


def interrupt(action, at=None):
    """Press Ctrl-C at that point, or return how many points there are.

    They are the estimators' lines, and the calls of the layers that they lean on.
    """
    n_points = 0

    def trace(frame, event, _):
        nonlocal n_points
        module = frame.f_globals.get("__name__", "")
        # Python ignores what is raised while it closes a generator.
        if (
            not module.startswith(TRACED)
            or frame.f_code.co_flags & inspect.CO_GENERATOR
        ):
            return None
        if event in ("call", "line"):
            n_points += 1
            if n_points - 1 == at:
                raise KeyboardInterrupt
        return trace if module.endswith(LINE_BY_LINE) else None

    earlier = sys.gettrace()
    sys.settrace(trace)
    try:
        action()
    finally:
        sys.settrace(earlier)
    return n_points


TRACED = ("skglmmboot._estimators", "skglmmboot._inference", "skglmmboot._model")
LINE_BY_LINE = (".bootstrap", ".jackknife", ".regressor", ".staging", ".parallel")


def interrupted_copies(estimator, fit, n_points=30):
    """Spread points over the whole fit, and crowd more at its end."""
    fit(copy.deepcopy(estimator))  # fills any caches
    total = interrupt(partial(fit, copy.deepcopy(estimator)))
    spread = np.linspace(0, total - 1, n_points).astype(int)
    for at in sorted({*spread, *range(total - n_points, total, 2)}):
        twin = copy.deepcopy(estimator)
        with pytest.raises(KeyboardInterrupt):
            interrupt(partial(fit, twin), at)
        yield twin


def state(estimator):
    fitted = {k: v for k, v in vars(estimator).items() if k != "estimator"}
    if "estimator_" in fitted:
        fitted["estimator_"] = state(fitted["estimator_"])
    with np.printoptions(threshold=sys.maxsize):
        return repr(sorted(fitted.items()))


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("n_before", [0, 60])
def test_ctrl_c_at_any_point_leaves_a_run_that_resumes(data, n_before):
    boot = bootstrap(n_resamples=n_before, warm_start=True)
    if n_before:
        run(boot, data)
    before = state(boot.set_params(n_resamples=230))
    whole, counts = run(clone(boot), data), set()
    for twin in interrupted_copies(boot, partial(run, data=data)):
        counts.add(count := getattr(twin, "n_resamples_", 0))
        if count == n_before:
            assert state(twin) == before
        else:
            assert_same_run(twin, run(bootstrap(n_resamples=count), data))
        assert_same_run(run(twin, data), whole)
    assert (min(counts), max(counts)) == (n_before, 230)


@pytest.mark.slow
@quiet
@pytest.mark.parametrize(
    "estimator",
    [FractionalLogitMixedRegressor(), JackknifeInference(), bootstrap(None, 40)],
    ids=["regressor", "jackknife", "bootstrap"],
)
def test_ctrl_c_leaves_the_old_fit_or_the_new(data, estimator):
    old = clone(estimator).fit(frame(data)[:300], data.y[:300], data.groups[:300])
    data.X = data.X[:, :2]
    twins = interrupted_copies(old, partial(run, data=data))
    assert set(map(state, twins)) == {state(old), state(run(clone(old), data))}


def test_ctrl_c_while_results_are_stored_loses_none(data, monkeypatch):
    def once(*_):
        monkeypatch.undo()
        raise KeyboardInterrupt

    monkeypatch.setattr(BootstrapInference, "_store_results", once)
    with pytest.raises(KeyboardInterrupt):
        run(boot := bootstrap(), data)
    assert_same_run(boot, run(bootstrap(), data))


@quiet
@pytest.mark.parametrize("n_before", [0, 99])
@pytest.mark.parametrize("source", [int, np.random.RandomState, np.random.default_rng])
def test_a_warning_turned_into_an_error_costs_no_resample(data, source, n_before):
    data.groups %= 4
    boot = bootstrap(None, n_before, source(0), warm_start=True)
    if n_before:
        run(boot, data)
    with warnings.catch_warnings():
        warnings.simplefilter("error", FewLevelsWarning)
        with pytest.raises(FewLevelsWarning):
            run(boot.set_params(n_resamples=199), data)
    assert getattr(boot, "n_resamples_", 0) == n_before
    assert_same_run(run(boot, data), run(bootstrap(None, 199, source(0)), data))


def test_each_fit_moves_a_generator_on(data):
    boot = bootstrap(random_state=np.random.default_rng(0))
    first = run(boot, data).bootstrap_params_
    assert not np.array_equal(run(boot, data).bootstrap_params_, first)

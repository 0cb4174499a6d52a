"""A fit neither reads nor changes what the process's other threads rely on."""

import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge
from threadpoolctl import threadpool_info, threadpool_limits

from tests.helpers import bootstrap, quiet


class WarnsElsewhere(Ridge):
    def fit(self, X, y):
        thread = threading.Thread(target=warnings.warn, args=("x", ConvergenceWarning))
        thread.start()
        thread.join()
        return super().fit(X, y)


class WarnsOfHighMeans(Ridge):
    def fit(self, X, y):
        if y.mean() > self.tol:
            warnings.warn("no optimum", ConvergenceWarning, stacklevel=1)
        return super().fit(X, y)


def test_another_threads_warnings_reach_it_and_cost_no_resample(data):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        filters = list(warnings.filters)
        boot = bootstrap(WarnsElsewhere(), 39).fit(data.X, data.y, data.groups)
        assert warnings.filters == filters
    assert (boot.n_valid_.min(), len(seen)) == (39, 40)


@quiet
@pytest.mark.parametrize("action", ["default", "ignore", "error"])
def test_a_refits_own_warning_costs_its_resample_under_any_filter(data, action):
    limit = data.y.mean() + 0.01
    warnings.simplefilter(action, ConvergenceWarning)
    boot = bootstrap(WarnsOfHighMeans(tol=limit), 39).fit(data.X, data.y, data.groups)
    means = [data.y[boot.get_resample(r)[0]].mean() for r in range(39)]
    assert 0 < boot.n_valid_[0] == sum(mean <= limit for mean in means) < 39


def test_overlapping_fits_restore_the_blas_limit(data):
    first_is_in, second_is_in, first_is_out = (threading.Event() for _ in range(3))

    def fit(entered, awaited):
        class Waits(Ridge):
            def fit(self, X, y):
                if len(y) < 600:
                    entered.set()
                    assert awaited.wait(60)
                return super().fit(X, y)

        bootstrap(Waits(), 39).fit(data.X, data.y, data.groups)

    with threadpool_limits(2), ThreadPoolExecutor(2) as pool:
        before = threadpool_info()
        first = pool.submit(fit, first_is_in, second_is_in)
        assert first_is_in.wait(60)
        second = pool.submit(fit, second_is_in, first_is_out)
        first.result()
        first_is_out.set()
        second.result()
        assert threadpool_info() == before


@pytest.mark.slow
@pytest.mark.parametrize("verbose", [False, True])
def test_no_thread_is_left_and_no_start_method_fixed(verbose):
    code = f"""
import multiprocessing, threading, skglmmboot
data = skglmmboot.datasets.make_fractional_mixed(random_state=0, return_X_y_groups=True)
skglmmboot.BootstrapInference(n_resamples=39, verbose={verbose}).fit(*data)
print(threading.active_count(), multiprocessing.get_start_method(allow_none=True))
"""
    assert (
        subprocess.check_output([sys.executable, "-c", code], text=True) == "1 None\n"
    )

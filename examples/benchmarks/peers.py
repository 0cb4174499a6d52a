"""The other packages. Each fit gives estimates and standard errors, intercept first.

Preparing a peer's input is left out of its time.
"""

import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from workloads import Workload

Answer = tuple[np.ndarray, np.ndarray]


def is_installed(peer: str) -> bool:
    if peer != "glmmTMB":
        return find_spec(peer) is not None
    check = [
        "Rscript",
        "-e",
        'quit(status = !nzchar(system.file(package = "glmmTMB")))',
    ]
    return bool(shutil.which("Rscript")) and subprocess.call(check) == 0


def glmm_theta(fitted: Any) -> np.ndarray:
    roots = [
        np.linalg.cholesky(matrix + 1e-6 * np.eye(len(matrix))).T
        for matrix in fitted.random_covariance_.values()
    ]
    return np.concatenate([root[np.triu_indices(len(root))] for root in roots])


def glmm_fit(work: Workload, warm_from: Any = None) -> Callable[[], Answer]:
    """Prepare a fit, possibly started at the estimates of our fit ``warm_from``."""
    glmm, table, formula = import_module("glmm"), work.table(), work.formula()
    start = None
    if warm_from is not None:
        start = {"beta": warm_from.params_, "theta": glmm_theta(warm_from)}

    def fit() -> Answer:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of outcomes that are not integers
            result = glmm.fit(
                table, formula, "binomial", warm_start=start, anova_test="Wald"
            )
        return np.asarray(result.beta), np.asarray(result.se)

    return fit


def gpboost_fit(work: Workload) -> Callable[[], Answer]:
    """Prepare a fit with gpboost's default, iterative solver for crossed factors."""
    gpboost, X = (
        import_module("gpboost"),
        np.column_stack([np.ones(len(work.y)), work.X]),
    )

    def fit() -> Answer:
        model = gpboost.GPModel(
            "quasi_bernoulli_logit", group_data=work.groups, num_parallel_threads=1
        )
        params, errors = model.fit(work.y, X).get_coef(
            std_err=True, format_pandas=False
        )
        return params, errors

    return fit


_REFIT_LOOP = """
arguments <- commandArgs(TRUE)
fit <- function(path) {
  table <- read.csv(path)
  seconds <- system.time(model <- suppressWarnings(
    glmmTMB::glmmTMB(as.formula(arguments[1]), table, family = binomial)
  ))[["elapsed"]]
  c(seconds, summary(model)$coefficients$cond[, 1:2])
}
invisible(loadNamespace("glmmTMB"))
for (path in arguments[-1]) cat(sprintf("%.12g", fit(path)), "\\n")
"""


def glmmtmb_loop(works: Sequence[Workload]) -> tuple[float, list[Answer]]:
    """Fit each data set in one R process; give R's own median time for a fit."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{index}.csv") for index in range(len(works))]
        for work, path in zip(works, paths, strict=True):
            work.table().to_csv(path, index=False)
        script = Path(folder, "loop.R")
        script.write_text(_REFIT_LOOP)
        output = subprocess.check_output(
            ["Rscript", script, works[0].formula(), *paths], text=True
        )
    rows = np.loadtxt(output.splitlines(), ndmin=2)
    return float(np.median(rows[:, 0])), [tuple(row[1:].reshape(2, -1)) for row in rows]


def disagreement(
    ours: Sequence[Answer], theirs: Sequence[Answer], exact: bool = True
) -> str:
    """Give the largest gaps. With an exact peer they must be small."""
    (params, errors), (other_params, other_errors) = np.swapaxes([ours, theirs], 1, 2)
    in_errors = np.abs((params - other_params) / errors).max()
    relative = np.abs(other_errors / errors - 1).max()
    if exact and not (in_errors < 0.01 and relative < 0.01):
        raise SystemExit(
            f"The answers differ: {in_errors:.3g} SE, SEs by {relative:.3g}"
        )
    return f"{in_errors:.0e} / {relative:.0e}"

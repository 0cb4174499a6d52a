"""Whether the iterative solver's log-determinant is far off, by random probes.

Its derivative in the log of a factor's scale is twice the factor's effects less their
part of the trace of ``H^-1``. The solves are exact, so probes estimate the true trace.
"""

from collections.abc import Iterator

import numpy as np

from skglmmboot._messages import listed
from skglmmboot._model.fit import Fit
from skglmmboot.exceptions import ApproximationWarning

_N_PROBES = 6
_SD_SHIFT = 0.03


def diagnose_partition(fit: Fit) -> Iterator[Warning]:
    problem, solution = fit.design.problem, fit.solution
    if not (problem.structure.partition and solution.converged[0]):
        return
    point = solution.position.evaluate(fit.data, np.array([1e-2]))
    layout, params = problem.structure.layout, solution.params[0]
    signs = np.random.default_rng(0).choice(
        [-1.0, 1.0], (layout.n_effects, _N_PROBES, 1)
    )
    traces = (signs * point.modes.elimination.solve(signs))[:, :, 0]
    # Per factor: the slopes of its log scale, and each probe's error in that gradient.
    slopes, errors = np.zeros((len(layout.segments), len(params))), []
    for segment, own, in_root in zip(
        layout.segments, slopes, point.determinant.in_roots, strict=True
    ):
        theta = params[problem.n_terms :][segment.theta]
        own[problem.n_terms :][segment.theta] = theta / max(theta @ theta, 1e-300)
        used = 0.5 * theta @ segment.collect(in_root.sum(axis=2)).ravel()
        errors.append((1.0 - traces[segment.effects]).sum(axis=0) - used)
    spread = slopes @ (solution.covariance_root[0] * ~solution.flat[0])
    shifts = spread @ spread.T @ np.array(errors)
    sure = np.abs(shifts.mean(axis=1)) - shifts.std(axis=1, ddof=1) / _N_PROBES**0.5
    # An SD within two standard errors of zero moves by any share at the least push.
    is_off = sure > _SD_SHIFT * np.maximum(1.0, 4.0 * (spread * spread).sum(axis=1))
    pairs = zip(fit.dataset.factors, fit.design.solver_order, strict=True)
    if names := [factor.name for factor, position in pairs if is_off[position]]:
        yield ApproximationWarning(
            f"The iterative solver puts the SD of {listed(names)} off by over 3%, "
            "because its crossed levels are tied too closely. Set "
            'solver="exact", with a larger working_memory if it asks.'
        )

"""The expected outcome of some rows, with their levels' effects learnt from them."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import expit

from skglmmboot._typing import Array

# These bounds keep the time linear in the rows.
_MOST_STEPS, _MOST_PRODUCTS, _MOST_HALVINGS = 60, 500, 40
_TOLERANCE = 1e-9  # in logits


def means_at_modes(
    fixed: Array, loadings: list[Array], levels: list[Array], y: Array, weights: Array
) -> Array:
    """Take Newton's steps in the effects alone; ``weights`` are over the dispersion.

    Per factor, ``loadings`` map a level's standard normal effects to each row's logit.
    """
    Z = sparse.hstack(list(map(_columns, loadings, levels)), format="csr")
    transposed, squares = Z.T, Z.power(2).T
    effects, logits = np.zeros(Z.shape[1]), fixed

    def loss(logits: Array, effects: Array) -> float:
        deviance = weights @ (np.logaddexp(0.0, logits) - y * logits)
        return deviance + 0.5 * effects @ effects

    current = loss(logits, effects)
    for _ in range(_MOST_STEPS):
        mean = expit(logits)
        information = weights * mean * (1.0 - mean)
        hessian = LinearOperator(
            (len(effects),) * 2, lambda v, w=information: v + transposed @ (w * (Z @ v))
        )
        step, _ = cg(
            hessian,
            transposed @ (weights * (y - mean)) - effects,
            rtol=1e-4,
            maxiter=_MOST_PRODUCTS,
            M=sparse.diags_array(1.0 / (1.0 + squares @ information)),
        )
        move = Z @ step
        for _ in range(_MOST_HALVINGS):
            trial = loss(logits + move, effects + step)
            # Near the mode the gain is below the loss's rounding.
            if trial <= current + 1e-12 * abs(current):
                break
            move, step = 0.5 * move, 0.5 * step
        logits, effects, current = logits + move, effects + step, trial
        if np.abs(move).max() < _TOLERANCE:
            break
    return expit(logits)


def _columns(loadings: Array, levels: Array) -> sparse.csr_array:
    n_rows, width = loadings.shape
    columns = levels[:, None] * width + np.arange(width)
    starts = width * np.arange(n_rows + 1)
    shape = n_rows, width * (levels.max() + 1)
    return sparse.csr_array((loadings.ravel(), columns.ravel(), starts), shape)

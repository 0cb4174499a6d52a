"""Bases of one column: formulaic's under R's arguments, and R's natural spline."""

from importlib import import_module
from typing import Any

import numpy as np
from scipy.interpolate import BSpline

from skglmmboot._limits import require_terms
from skglmmboot._typing import Array

State = dict[str, Any]
# A B-spline takes time in the square of its degree. A round value, ten times a cubic's.
_HIGHEST_DEGREE = 30


def formulaic_transforms() -> dict[str, Any]:
    try:
        return import_module("formulaic.transforms").TRANSFORMS
    except ImportError as error:
        raise ImportError(
            "This formula needs formulaic. Install it, or the 'formula' extra of "
            "skglmmboot."
        ) from error


def _require_width(x: Any, state: State, *sizes: object) -> None:
    if not state:
        width = max(int(np.max(size or 0)) for size in sizes)  # type: ignore[call-overload]
        require_terms(len(x), width, "A basis in the formula", "Lower its degree or df")


def _listed(knots: Any) -> list[float] | None:
    return None if knots is None else np.sort(np.ravel(knots)).tolist()


def bs(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    intercept: bool = False,
    Boundary_knots: Any = None,
    *args: Any,
    _state: State,
    **options: Any,
) -> Any:
    """Return the B-spline basis of R's ``bs``.

    By default its end polynomials continue past the training range, where held-out rows
    may lie.
    """
    if degree > _HIGHEST_DEGREE:
        raise ValueError(f"the degree is beyond the limit of {_HIGHEST_DEGREE}")
    _require_width(x, _state, df, degree + np.size(knots))
    if args or (Boundary_knots is not None and np.size(Boundary_knots) == 1):
        # formulaic has two bounds, and then the extrapolation, in this place.
        names = ("lower_bound", "upper_bound", "extrapolation")
        options |= dict(zip(names, (Boundary_knots, *args), strict=False))
        Boundary_knots = None
    options = {"extrapolation": "extend", "include_intercept": intercept, **options}
    if ends := _listed(Boundary_knots):
        options["lower_bound"], options["upper_bound"] = ends
        if df and knots is None and not _state:
            # R places the knots among the values inside the bounds.
            n_knots = df - degree - bool(options["include_intercept"])
            df, knots = None, _quantile_knots(np.asarray(x), n_knots, *ends)
    is_learning = not _state
    spline = formulaic_transforms()["bs"]
    basis = spline(x, df, _listed(knots), degree, _state=_state, **options)
    if is_learning and (np.diff(_state["knots"]) < 0).any():
        raise ValueError("the knots must lie within the column's range, or the bounds")
    return basis


def cubic(
    name: str,
    x: Any,
    df: int | None = None,
    knots: Any = None,
    *args: Any,
    **options: Any,
) -> Any:
    _require_width(x, options["_state"], df, np.size(knots))
    return formulaic_transforms()[name](x, df, _listed(knots), *args, **options)


def poly(x: Any, *args: Any, **options: Any) -> Any:
    if any(map(np.ndim, args)):
        raise ValueError("poly takes one column; write poly(x, 2) * poly(z, 2)")
    return _poly(x, *args, **options)


def _poly(x: Any, degree: int = 1, raw: bool = False, *, _state: State) -> Any:
    """Return R's ``poly``: polynomials orthogonal on the training rows, or powers."""
    _require_width(x, _state, degree)
    if not (raw or _state) and degree >= len(np.unique(x)):
        raise ValueError("the degree must be less than the number of distinct values")
    _state.setdefault("is_learnt", True)
    return formulaic_transforms()["poly"](x, degree, raw, _state=_state)


def _quantile_knots(x: Array, n_knots: int, low: float, high: float) -> Array:
    """Place knots at the quantiles j / (n_knots + 1) of x within the bounds."""
    shares = np.linspace(0, 1, max(n_knots, 0) + 2)[1:-1]
    return np.quantile(x[(x >= low) & (x <= high)], shares)


def ns(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    *,
    _state: State,
) -> dict[int, Array]:
    """Return the natural cubic spline basis of R's ``ns``, as columns numbered from 1.

    With B the cubic B-splines, less the first unless there is an ``intercept``, and c
    the value of x clipped to the boundary knots, it is (B(c) + (x - c) B'(c)) N. N is
    an orthonormal basis of the combinations whose second derivative is 0 at both
    boundary knots. Inner knots default to df - 1 - intercept quantiles of x.
    """
    x = np.asarray(x, dtype=float)
    _require_width(x, _state, df, np.size(knots))
    if not _state:
        low, high = _listed(Boundary_knots) or (x.min(), x.max())
        if knots is None:
            knots = _quantile_knots(x, (df or 1) - 1 - intercept, low, high)
        inner = np.sort(np.ravel(knots))
        if not (low < high and (inner > low).all() and (inner < high).all()):
            raise ValueError(
                "the knots must lie strictly inside the column's range. Lower df, or "
                "give the knots"
            )
        _state["knots"] = np.r_[[low] * 4, inner, [high] * 4]
    all_knots = _state["knots"]
    splines = BSpline(all_knots, np.eye(len(all_knots) - 4)[:, int(not intercept) :], 3)
    curvature = splines(all_knots[[0, -1]], nu=2)
    null_space = np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]
    inside = np.clip(x, all_knots[0], all_knots[-1])
    extended = splines(inside) + (x - inside)[:, None] * splines(inside, nu=1)
    basis = extended @ null_space
    return dict(enumerate(basis.T, 1))

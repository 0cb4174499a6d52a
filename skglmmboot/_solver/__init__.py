"""The Laplace core: arrays in, a frozen result with a convergence record out.

The model is ``eta = X beta + Z Lambda u + offset`` with ``u ~ N(0, I)``. ``Lambda``
repeats one symmetric square root of each factor's covariance over its levels,
``theta`` holds the roots' free entries, and ``b = Lambda u`` are the effects. Like a
Cholesky factor the root may be singular, but it leaves no curved valley in the
objective when the first variance is near zero.

Arrays over rows or effects end in two axes, ``(directions, members)``. A member
is one resample of a batch; a single fit is a batch of one. The directions axis
has length 1 except while the Hessian is formed.

A name such as ``in_gram`` is a derivative *in* that quantity. ``docs/solver.md``
derives the formulas and defines the other words.
"""

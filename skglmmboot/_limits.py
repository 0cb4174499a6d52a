"""Memory limits, checked before anything large is allocated."""

from sklearn import get_config

from skglmmboot.exceptions import DesignTooLargeError

_MIB, _DEFAULT_MIB = 2**20, 1024
# Arrays of this many numbers are few enough for the cache, and enough to hide
# the cost of calling NumPy.
_CACHED_ELEMENTS = 250_000
# Working arrays that are alive at once, at most.
_LIVE_ARRAYS = 64
# Square matrices over the parameters that the solver holds at once, at most.
_LIVE_PARAMETER_MATRICES = 16
# Features up to this many times the input are of its own size, and never refused.
_EXPANSION = 4


def max_numbers() -> int:
    """Return how many floats ``working_memory`` holds."""
    return int(get_config()["working_memory"] * _MIB / 8)


def max_elements() -> int:
    """Return the size to aim for in one working array."""
    return max(1, min(_CACHED_ELEMENTS, max_numbers() // _LIVE_ARRAYS))


def require_memory(
    n_numbers: float, subject: str, remedy: str, least_limit: float = 0
) -> None:
    """Refuse work whose arrays outgrow both the input and ``working_memory``.

    Results, which cannot be worked through in blocks, get a ``least_limit`` in MiB.
    """
    limit = max(get_config()["working_memory"], least_limit)
    needed = 8 * n_numbers / _MIB
    if needed > limit:
        raise DesignTooLargeError(
            f"{subject} needs about {needed:,.0f} MiB of memory, over the limit of "
            f"{limit:,.0f} MiB. {remedy}, or raise the limit with "
            "sklearn.set_config(working_memory=...)."
        )


def require_time(work: float, most: float, subject: str, remedy: str) -> None:
    """Refuse what would run for minutes. A larger ``working_memory`` allows more."""
    most *= max(1.0, get_config()["working_memory"] / _DEFAULT_MIB)
    if work > most:
        raise DesignTooLargeError(
            f"{subject} would run for minutes: it is {work / most:,.1f} times the "
            f"limit of {most:.0e} operations. {remedy}, or raise the limit, which "
            "grows with sklearn.set_config(working_memory=...)."
        )


def require_parameters(n_parameters: float, subject: str, remedy: str) -> None:
    require_memory(_LIVE_PARAMETER_MATRICES * float(n_parameters) ** 2, subject, remedy)


def require_features(
    n_rows: int, n_features: float, subject: str, remedy: str, n_inputs: int = 1
) -> None:
    if n_features > _EXPANSION * n_inputs:
        subject = f"{subject}, with {n_features:,.0f} columns,"
        require_memory(3.0 * n_rows * n_features, subject, remedy)


def require_terms(
    n_rows: int, n_terms: float, subject: str, remedy: str, n_inputs: int = 1
) -> None:
    """Refuse features that could not be held, or fitted, before they are built."""
    require_features(n_rows, n_terms, subject, remedy, n_inputs)
    require_parameters(n_terms, f"{subject}, with {n_terms:,.0f} columns,", remedy)

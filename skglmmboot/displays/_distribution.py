"""A term's bootstrap distribution of t."""

from typing import Any, Self

import numpy as np
from scipy.stats import norm

from skglmmboot._estimators.pipelines.wrapped import analysis_of
from skglmmboot._inference.bootstrap.bootstrap import Bootstrap
from skglmmboot._inference.bootstrap.intervals import quantiles
from skglmmboot._inference.refits.plan import ROWS
from skglmmboot._typing import Array
from skglmmboot.displays._canvas import Display, choose, distinct_labels, label


class BootstrapDistributionDisplay(Display):
    """A term's t* over the resamples, against the normal that the model assumes.

    Parameters
    ----------
    t_values : ndarray of shape (n_valid,)
        The resamples' ``(estimate* - estimate) / standard error*``.
    term : str
        The term's name.
    confidence_level : float
        Level whose quantiles are marked.
    resampled : ndarray of shape (n_valid,), optional
        What each resample drew, under ``resample_by="each"``. Each of those
        bootstraps gets a histogram of its own.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Where it was drawn.
    """

    def __init__(
        self,
        t_values: Array,
        term: str,
        confidence_level: float,
        resampled: Array | None = None,
    ) -> None:
        self.t_values = t_values
        self.term = term
        self.confidence_level = confidence_level
        self.resampled = resampled

    @classmethod
    def from_estimator(
        cls, estimator: Any, term: int | str | None = None, *, ax: Any = None
    ) -> Self:
        """Plot one term of a bootstrap.

        Parameters
        ----------
        estimator : BootstrapInference
            Fitted, around an estimator with standard errors.
        term : int or str, optional
            Name, or position in ``term_names_``. By default the first feature.
        ax : matplotlib Axes, optional
            By default a new figure.

        Returns
        -------
        display : BootstrapDistributionDisplay
        """
        analysis = analysis_of(estimator)
        if not isinstance(boot := analysis.inference, Bootstrap):
            raise ValueError(f"{cls.__name__} needs a fitted BootstrapInference.")
        names = list(boot.terms.names)
        first = min(boot.terms.features.start, len(names) - 1)
        index = choose(first if term is None else term, names, "term")
        values = boot.pivots()[:, index]
        name = names[index]
        if not np.isfinite(values).any():
            raise ValueError(
                f"term {name!r} has no t values: it is not estimable, or the estimator "
                "has no standard errors."
            )
        valid = np.isfinite(values)
        resampled = None
        factors = list(boot.fit_summary.n_levels)
        if len(boot.plan.schemes) > 1:
            drawn = ["rows" if f == ROWS else factors[f] for f, *_ in boot.plan.schemes]
            resampled = np.resize(drawn, len(values))[valid]
        return cls(values[valid], name, analysis.level, resampled).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax`` or a new figure, and return this display."""
        ax = self._open(ax)
        values = self.t_values
        # A few wild resamples must not squeeze the rest into one bar.
        low, high = np.quantile(values, [0.002, 0.998])
        n_bins = min(60, 2 + int(len(values) ** 0.5))
        edges = np.histogram_bin_edges(values, n_bins, (low, high))
        parts = {"bootstrap": values}
        if (drawn := self.resampled) is not None:
            factors = list(dict.fromkeys(drawn))
            parts = {
                f"resampling {text}": values[drawn == by]
                for by, text in zip(factors, distinct_labels(factors), strict=True)
            }
        level = self.confidence_level
        across = ax.get_xaxis_transform()
        for index, (name, draws) in enumerate(parts.items()):
            density = np.histogram(draws, edges)[0] / (len(draws) * np.diff(edges))
            colour = f"C{index}"
            ax.stairs(density, edges, fill=True, color=colour, alpha=0.5, label=name)
            ends = quantiles(draws[:, None], level)[0]
            ax.vlines(
                ends, 0, 1, colour, ":", transform=across, label=f"its {100 * level:g}%"
            )
        x = np.linspace(min(low, -3.5), max(high, 3.5), 400)
        ax.plot(x, norm.pdf(x), c="black", linewidth=1.2, label="standard normal")
        ax.vlines(
            norm.interval(level),
            0,
            1,
            "black",
            ":",
            transform=across,
            label=f"its {100 * level:g}%",
        )
        ax.set(xlabel=f"t* of {label(self.term)}", ylabel="Density")
        above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1)}
        ax.legend(**above, ncols=len(parts) + 1, frameon=False, fontsize="small")
        return self

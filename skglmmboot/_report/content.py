"""What the report says."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from skglmmboot._bootstrap.diagnostics import NOTE, describe_losses
from skglmmboot._bootstrap.plan import ROWS
from skglmmboot._effects import coefficients, variances
from skglmmboot._effects.fitted import Fitted
from skglmmboot._regressor.parameters import estimates_dispersion
from skglmmboot._report.rendering import Block, Facts, Heading, Paragraph, Table

_METHODS = {"studentized": "bootstrap-t", "percentile": "percentile", "basic": "basic"}


def describe(fitted: Fitted) -> Iterator[Block]:
    boot = fitted.require_bootstrap("report")
    yield Heading("Bootstrap inference")
    yield Facts([*_model_facts(fitted, boot), *_resampling_facts(boot)])
    yield Heading("Coefficients")
    yield from _coefficients(fitted, boot)
    if fitted.is_ours and fitted.model.random_covariance_:
        yield Heading("Random effects")
        yield from _random_effects(fitted, boot)
    if fitted.is_ours:
        yield from _worked_example(fitted, boot)
    yield Heading("Diagnostics")
    for category, message in boot.diagnostics_:
        yield Paragraph(f"{category}: {message}")
    if all(category == NOTE for category, _ in boot.diagnostics_):
        yield Paragraph("No warnings.")


def _number(value: float, digits: int = 3) -> str:
    if np.isnan(value):
        return "-"
    if 10**digits <= abs(value) < 1e6:
        return f"{value:.0f}"
    return f"{value:#.{digits}g}".rstrip(".") if value else "0"


def _percent(level: float) -> str:
    return f"{100 * level:g}%"


def _p_value(p_value: float, n_valid: int) -> str:
    """Print a p-value that no resample contradicts as the bound that it is."""
    bound = 2.0 / (n_valid + 1)
    if not p_value <= bound * (1 + 1e-9):
        return _number(p_value, 2)
    unit = 10.0 ** (np.floor(np.log10(bound)) - 1)
    return f"<{np.ceil(bound / unit - 1e-9) * unit:.2g}"


def _model_facts(fitted: Fitted, boot: Any) -> Iterator[tuple[str, str]]:
    model = fitted.model
    yield "Model", type(model).__name__ + " in a Pipeline" * fitted.has_transformers
    data = f"{len(boot._plan['rows']):,} rows"
    if fitted.is_ours:
        data += f", y from {fitted.lower:g} to {fitted.upper:g}"
    yield "Data", f"{data}, mean {_number(boot._mean_y)}"
    counts = [f"{name}: {count:,} levels" for name, count in boot.n_levels_.items()]
    yield "Groups", "; ".join(counts) or "none"
    if fitted.is_ours:
        how = "fixed"
        if estimates_dispersion(model):
            lower, upper, _ = fitted.infer(boot.bootstrap_dispersion_[None])[0]
            how = f"estimated, interval {_number(lower)} to {_number(upper)}"
        pearson = _number(model.pearson_dispersion_)
        yield "Dispersion", f"{_number(model.dispersion_)} ({how}); Pearson {pearson}"


def _resampling_facts(boot: Any) -> Iterator[tuple[str, str]]:
    plan, factors = boot._plan, list(boot.n_levels_.items())

    def drawn(factor: int) -> str:
        name, count = ("", len(plan["rows"])) if factor == ROWS else factors[factor]
        units = "rows" if factor == ROWS else f"levels of {name}"
        return f"{count - plan['narrowness_correction']:,} of the {count:,} {units}"

    schemes = [" and ".join(map(drawn, scheme)) for scheme in plan["schemes"]]
    text = "; ".join(
        f"{boot.n_resamples_:,} resamples, each drawing {s}" for s in schemes
    )
    if plan["min_unique_levels"]:
        text += f"; at least {plan['min_unique_levels']} distinct"
    yield "Resampling", text
    method = f"{_percent(boot._confidence_level)} {_METHODS[boot.method_]}"
    if boot.method_ == "studentized":
        kind = "cluster-robust" if boot._identity["studentize"] == "robust" else "model"
        method += f", with {kind} standard errors"
    yield "Intervals", method + "; the envelope over the factors" * (len(schemes) > 1)
    terms_by_loss: dict[str, list[str]] = {}
    for index in np.flatnonzero(boot._has_estimate):
        if loss := describe_losses(boot._causes[:, index]):
            terms_by_loss.setdefault(loss, []).append(boot.term_names_[index])
    losses = [f"{', '.join(terms)}: {loss}" for loss, terms in terms_by_loss.items()]
    yield "Lost resamples", "; ".join(losses) or "none"


def _coefficients(fitted: Fitted, boot: Any) -> Iterator[Block]:
    table = boot.summary()
    p_values = list(map(_p_value, boot.pvalues_, boot.n_valid_))
    columns = {
        "term": list(table.index),
        "estimate": map(_number, table["estimate"]),
        "exp(est)": map(_number, table["exp_estimate"]),
        "lower": map(_number, table["lower"]),
        "upper": map(_number, table["upper"]),
        "p": p_values,
        "base SE": map(_number, table["base_std_error"]),
        "boot/base": (_number(ratio, 2) for ratio in table["width_ratio"]),
    }
    if not fitted.is_ours:  # its link need not be the logit
        del columns["exp(est)"]
    if table["base_std_error"].isna().all():
        del columns["base SE"], columns["boot/base"]
    yield Table(list(columns), list(map(list, zip(*columns.values(), strict=True))))
    notes = [f"lower, upper: the {_percent(fitted.level)} bootstrap interval."]
    if "boot/base" in columns:
        notes.append("boot/base: its width over that of the model's own interval.")
    if any(p_value.startswith("<") for p_value in p_values):
        notes.append(
            "A p shown with < is the smallest that this many resamples can give."
        )
    if (boot.pvalues_ < 0.05).any():
        notes.append(
            "Treat p-values below 0.05 with caution: they rest on few resamples, and "
            "their size says nothing of the size of an effect."
        )
    yield Paragraph(" ".join(notes))


def _random_effects(fitted: Fitted, boot: Any) -> Iterator[Block]:
    table = variances.random_effects_summary(fitted)
    rows = [
        [f"{factor}: {parameter}", *map(_number, values)]
        for (factor, parameter), values in zip(
            table.index, table.to_numpy(), strict=True
        )
    ]
    yield Table(["", *table.columns], rows)
    note = "Percentile intervals, on the logit scale."
    if fitted.model.singular_:
        note += " The fit is singular: a variance is 0 or a correlation is 1 or -1."
    yield Paragraph(note)


def _worked_example(fitted: Fitted, boot: Any) -> Iterator[Block]:
    """Read out the clearest coefficient, from the mean outcome."""
    features = slice(fitted.first_feature, None)
    with np.errstate(divide="ignore", invalid="ignore"):
        clarity = np.abs(boot.params_ / np.diff(boot.conf_int_)[:, 0])[features]
    if not np.isfinite(clarity).any():
        return
    index = int(np.argmax(np.where(np.isfinite(clarity), clarity, -1.0)))
    beta = boot.params_[features][index]
    # A step that moves the logit visibly, but not from one bound to the other.
    delta = 1.0
    if beta and not 0.01 <= abs(beta) <= 3 and not fitted.model._is_binary[index]:
        delta = 10.0 ** -np.ceil(np.log10(abs(beta)))
    change = coefficients.proportion_change(fitted, boot._mean_y, delta).iloc[index]
    step = "one-unit increase" if delta == 1 else f"rise of {delta:g}"
    held = (
        "other terms and the group"
        if fitted.model.random_covariance_
        else "other terms"
    )
    yield Heading("Reading a coefficient")
    yield Paragraph(
        f"A {step} in {change.name} multiplies the ratio of the expected proportion to "
        f"its complement by {_number(np.exp(delta * beta))}. For example, with the "
        f"{held} held fixed, an expected outcome of {_number(boot._mean_y)} becomes "
        f"{_number(change['new'])} ({_percent(fitted.level)} interval "
        f"{_number(change['new_lower'])} to {_number(change['new_upper'])})."
    )

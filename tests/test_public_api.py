"""A program written against a release keeps working.

``released/api.json`` pins each release's public names. A release adds to it, with
``python -m tests.test_public_api``; no entry is ever changed or removed.
"""

import inspect
import json
from importlib import import_module
from pathlib import Path

import pandas as pd
import pytest

import skglmmboot
from skglmmboot.datasets import make_fractional_mixed

PINS = Path(__file__).parent / "released" / "api.json"
MODULES = ["", ".datasets", ".displays", ".effects", ".exceptions", ".metrics"]
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def public_objects():
    for suffix in MODULES:
        module = import_module(f"skglmmboot{suffix}")
        for name in module.__all__:
            yield f"{module.__name__}.{name}", getattr(module, name)


def is_ours(member):
    return callable(member) and str(member.__module__).startswith("skglmmboot")


def describe_signatures():
    found = {}
    for name, value in public_objects():
        if inspect.ismodule(value) or name.startswith("skglmmboot.exceptions"):
            continue
        found[name] = parameters(value)
        for method, member in inspect.getmembers(value, inspect.isroutine):
            if not method.startswith("_") and is_ours(member):
                found[f"{name}.{method}"] = parameters(member)
    return found


def tables_of(estimator, X):
    calls = {
        "summary": (),
        "proportion_ratios": (),
        "midpoint_effects": (),
        "endpoint_effects": (),
        "proportion_change": (0.5,),
        "marginal_effects": (X,),
        "marginal_means": (X, {"x0": [0, 1]}),
        "random_effects_summary": (),
        "contrast": ("x0 - x1",),
        "joint_test": (["x0", "x1"],),
        "table": (),
    }
    for method, arguments in calls.items():
        if hasattr(estimator, method):
            yield method, getattr(estimator, method)(*arguments)
    if hasattr(estimator, "summary"):
        yield "effect_curve", skglmmboot.effects.effect_curve(estimator, X, "x0")


def describe_names():
    """List what may grow at its end: bases, fitted attributes, and tables' columns."""
    found = {
        name: [base.__name__ for base in value.__mro__]
        for name, value in public_objects()
        if name.startswith("skglmmboot.exceptions.")
    }
    X, y, groups = make_fractional_mixed(
        rho=0.9, random_state=0, return_X_y_groups=True
    )
    X = pd.DataFrame(X).add_prefix("x")
    for estimator in (
        skglmmboot.FractionalLogitMixedRegressor(),
        skglmmboot.BootstrapInference(n_resamples=199, random_state=0),
        skglmmboot.JackknifeInference(),
        skglmmboot.WaldInference(),
        skglmmboot.BoostedMixedRegressor(random_state=0),
    ):
        name = type(estimator.fit(X, y, groups)).__name__
        found[f"{name} attributes"] = [
            a for a in dir(estimator) if not a.startswith("_") and a.endswith("_")
        ]
        for method, table in tables_of(estimator, X):
            found[f"{name}.{method} columns"] = [*table.index.names, *table.columns]
    return found


RELEASED = json.loads(PINS.read_text("utf-8")) if PINS.exists() else {}


@pytest.mark.parametrize("release", RELEASED)
def test_released_calls_still_bind(release):
    now = describe_signatures()
    for name, pinned in RELEASED[release]["signatures"].items():
        # A required parameter may become optional.
        required = {p[0] for p in pinned if p[2] is None}
        now[name] = [[n, k, None if n in required else d] for n, k, d in now[name]]
        positional = [p for p in pinned if p[1].startswith("POSITIONAL")]
        assert now[name][: len(positional)] == positional, name
        assert [p for p in pinned if p not in now[name]] == [], name
        added = [p for p in now[name] if p not in pinned]
        assert all(kind in VARIADIC or default for _, kind, default in added), name


@pytest.mark.parametrize("release", RELEASED)
def test_released_attributes_columns_and_bases_remain(release):
    now = describe_names()
    for name, pinned in RELEASED[release]["names"].items():
        if name.endswith("columns"):
            assert now[name][: len(pinned)] == pinned, name
        assert set(pinned) <= set(now[name]), name


if __name__ == "__main__":
    current = {"signatures": describe_signatures(), "names": describe_names()}
    RELEASED.setdefault(skglmmboot.__version__, current)
    lines = json.dumps(RELEASED, ensure_ascii=False).replace('], "', '],\n"')
    PINS.write_text(f"{lines}\n", "utf-8")

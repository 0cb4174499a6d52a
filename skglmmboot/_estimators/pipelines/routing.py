"""How data and metadata reach the last step of an estimator that another one wraps.

Pipelines do their own routing, with an ``_Outlet`` in place of the last step. Unlike
``Pipeline.fit``, this also serves metadata that nothing has requested.
"""

import copy
import inspect
from collections.abc import Iterator
from typing import Any, Self

from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import (
    MetadataRequest,
    MetadataRouter,
    MethodMapping,
    get_routing_for_object,
)

from skglmmboot._estimators.methods.readings import read_settings
from skglmmboot._estimators.pipelines.markers import OurRegressor
from skglmmboot._messages import listed
from skglmmboot._model.fitting.settings import Settings
from skglmmboot._typing import Metadata

# The keywords that a wrapper declares, and that need no request to be passed on.
_DECLARED = ("groups", "sample_weight", "offset", "kind")


class _Outlet(BaseEstimator):
    """A stand-in for a Pipeline's last step, which returns the X that it receives.

    It requests the ``names`` of metadata, since an old Pipeline would refuse those
    that only an estimator inside a transformer takes.
    """

    def __init__(self, names: tuple[str, ...] = ()) -> None:
        self.names = names

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner=type(self).__name__)
        for name in self.names:
            request.fit.add_request(param=name, alias=True)
        return request

    def fit(self, X: object, y: object = None, **metadata: object) -> Self:
        self.received = X
        return self

    def predict(self, X: object) -> object:
        return X

    def __sklearn_is_fitted__(self) -> bool:
        return True


def _pipelines(estimator: object) -> Iterator[Pipeline]:
    while isinstance(estimator, Pipeline):
        yield estimator
        estimator = estimator[-1]


def last_step(estimator: Any) -> Any:
    return last_step(estimator[-1]) if isinstance(estimator, Pipeline) else estimator


def transformers(estimator: object) -> list[Any]:
    steps = [step for p in _pipelines(estimator) for _, step in p.steps[:-1]]
    return [step for step in steps if step is not None and not isinstance(step, str)]


def unprefixed(estimator: object, metadata: Metadata) -> Metadata:
    """Read ``model__groups`` as ``groups``, if "model" names a Pipeline's last step."""
    plain = dict(metadata)
    prefix = "".join(f"{pipeline.steps[-1][0]}__" for pipeline in _pipelines(estimator))
    for name in _DECLARED if prefix else ():
        if (value := plain.pop(prefix + name, None)) is None:
            continue
        if plain.get(name) is not None:
            raise ValueError(
                f"{name} and {prefix}{name} say the same; give one of them."
            )
        plain[name] = value
    return plain


def for_predict(metadata: Metadata) -> Metadata:
    """Leave out those of ``fit``'s keywords that ``predict`` would refuse."""
    return {n: v for n, v in metadata.items() if n != "sample_weight" and "__" not in n}


def _by_step(estimator: object, given: Metadata) -> list[dict[str, object]]:
    """Split ``step__name`` keywords into a dict per Pipeline, and one for the model."""
    rest = {n: v for n, v in given.items() if "__" in n}
    by_pipeline = []
    for pipeline in _pipelines(estimator):
        last = f"{pipeline.steps[-1][0]}__"
        by_pipeline.append({n: v for n, v in rest.items() if not n.startswith(last)})
        rest = {n.removeprefix(last): v for n, v in rest.items() if n.startswith(last)}
    return [*by_pipeline, rest]


def settings_of(step: object) -> Settings | None:
    return read_settings(step, Settings) if isinstance(step, OurRegressor) else None


def has_label_columns(step: object) -> bool:
    return (settings := settings_of(step)) is not None and settings.has_label_columns


def _consumed(
    routing: MetadataRequest | MetadataRouter, method: str, names: set[str]
) -> set[str]:
    """Return those of the ``names`` that something inside requests for this method.

    A router's ``consumes`` overlooks that ``fit_transform`` calls ``fit``.
    """
    if not isinstance(routing, MetadataRouter):
        return set(routing.consumes(method, names))
    callers = {method, *method.split("_")} if method == "fit_transform" else {method}
    return {
        name
        for _, route in routing
        for caller, callee in route.mapping
        if caller in callers
        for name in _consumed(route.router, callee, names)
    }


def _requested(estimator: object, method: str, given: Metadata) -> dict[str, object]:
    if not (given and get_config()["enable_metadata_routing"]):
        return {}
    wanted = _consumed(get_routing_for_object(estimator), method, set(given))
    return {name: given[name] for name in wanted}


def _requests(step: object, method: str) -> Metadata:
    """Return the step's metadata requests; with ``groups=[]``, labels are unset."""
    requests = getattr(get_routing_for_object(step), method, None)
    aliases = dict(getattr(requests, "requests", {}))
    if (settings := settings_of(step)) and settings.declines_random_effects:
        aliases["groups"] = None
    return aliases


def transform(
    estimator: object, method: str, X: object, given: Metadata, y: object = None
) -> tuple[object, set[str]]:
    """Run X through the transformers, and tell which metadata they took."""
    used: set[str] = set()
    by_step = _by_step(estimator, given if method == "fit" else {})
    for pipeline, addressed in zip(_pipelines(estimator), by_step, strict=False):
        head = copy.copy(pipeline)
        head.steps = [*pipeline.steps[:-1], (pipeline.steps[-1][0], _Outlet())]
        params = _requested(head, "fit" if method == "fit" else "predict", given)
        used |= params.keys()
        if method == "fit":
            head.steps[-1] = (head.steps[-1][0], _Outlet(tuple(params)))
            X = head.fit(X, y, **params, **addressed)[-1].received
            pipeline.steps = [*head.steps[:-1], pipeline.steps[-1]]
        else:
            X = head.predict(X, **params)
    return X, used


def deliver(
    estimator: object, method: str, X: object, metadata: Metadata, y: object = None
) -> tuple[object, Metadata]:
    """Return the X and the keywords that the last step's method is to be called with.

    For ``"fit"`` this fits the transformers, in place.
    """
    given = {n: v for n, v in unprefixed(estimator, metadata).items() if v is not None}
    step = last_step(estimator)
    X, used = transform(estimator, method, X, given, y)
    routed = wanted = _requested(step, method, given)
    if wanted:
        mapping = MethodMapping().add(caller=method, callee=method)
        router = MetadataRouter("skglmmboot").add(step=step, method_mapping=mapping)
        routed = router.route_params(caller=method, params=wanted)["step"][method]
    if method == "fit" and step is not estimator:
        routed = {
            **routed,
            **_accepted(step, method, _by_step(estimator, given)[-1], set()),
        }
        used |= {name for name in given if "__" in name}
    if unknown := given.keys() - {*_DECLARED, *used, *wanted}:
        raise TypeError(
            f"{method} got {listed(sorted(unknown))}, which no step has requested. "
            "Other metadata need sklearn.set_config(enable_metadata_routing=True)."
        )
    unrouted = {n: given[n] for n in _DECLARED if n in given and n not in wanted}
    if step is not estimator and get_config()["enable_metadata_routing"]:
        # Inside a Pipeline the step's requests hold. Label columns only decline
        # labels that a transformer takes; otherwise ``fit`` has an error to raise.
        for name, request in _requests(step, method).items():
            is_implied = name == "groups" and has_label_columns(step)
            if request is not None and (name in used or not (request or is_implied)):
                unrouted.pop(name, None)
    return X, {**_accepted(step, method, unrouted, used), **routed}


def _accepted(step: object, method: str, given: Metadata, used: set[str]) -> Metadata:
    """Return the keywords to pass to the method, or raise if it does not take one.

    One that it lacks is dropped if a transformer or the resampling uses it.
    """
    declared = inspect.signature(getattr(step, method)).parameters
    spare = used if isinstance(step, OurRegressor) else used | {"groups"}
    accepted = {n: v for n, v in given.items() if n in declared or n not in spare}
    takes_any = any(p.kind is p.VAR_KEYWORD for p in declared.values())
    if not takes_any and (refused := accepted.keys() - declared.keys()):
        raise ValueError(
            f"{type(step).__name__}.{method} does not take {listed(sorted(refused))}."
        )
    return accepted


def call(
    estimator: object, method: str, X: object, *y: object, **metadata: object
) -> Any:
    """Call ``predict`` or ``score``, with metadata routing on or off."""
    X, arguments = deliver(estimator, method, X, metadata)
    return getattr(last_step(estimator), method)(X, *y, **arguments)


def mirror_requests(wrapper: MetadataRequest, estimator: object) -> MetadataRequest:
    """Add to a wrapper's own requests whatever its estimator asks for."""
    routing = get_routing_for_object(estimator)
    step = last_step(estimator)
    for method in ("fit", "predict", "score"):
        request = getattr(wrapper, method)
        inner = _requests(step, method)
        wanted = _consumed(routing, method, set(_names(routing)))
        for name in wanted | inner.keys() & request.requests.keys():
            is_default = request.requests.get(name) is (name == "groups" or None)
            # An unset request stays so, and raises as it would without the wrapper.
            if is_default and inner.get(name, True) is not None:
                request.add_request(param=name, alias=name in wanted)
    return wrapper


def with_aliases(wrapper: MetadataRequest, estimator: object) -> MetadataRequest:
    """Give a wrapper that has its estimator's arguments that estimator's requests."""
    for method in ("fit", "predict", "score"):
        request = getattr(wrapper, method)
        for name, alias in _requests(estimator, method).items():
            is_default = request.requests.get(name, False) is (name == "groups" or None)
            if is_default and alias is not None:
                request.add_request(param=name, alias=alias)
    return wrapper


def _names(routing: MetadataRequest | MetadataRouter) -> Iterator[str]:
    """List the keys under which anything inside could request metadata."""
    if isinstance(routing, MetadataRouter):
        yield from (name for _, route in routing for name in _names(route.router))
        return
    for method in (routing.fit, routing.transform, routing.predict, routing.score):
        for name, alias in method.requests.items():
            yield alias if isinstance(alias, str) and alias.isidentifier() else name

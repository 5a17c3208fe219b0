"""Digests of a study's definition, so that replicates of different studies are never pooled."""

import inspect
import sysconfig
from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from hashlib import sha256
from pathlib import PurePath
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from skewfield.covariance import Matern
from skewfield.models.spatial_model import SpatialModel, specification_of
from skewfield.parameters import Prior, prior_to_json
from skewfield.results.fit import Fit

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def fingerprints(definition: Any) -> dict[str, str]:
    """Return digests of some functions' source and plain values, and of all else that they use."""
    return {
        name: sha256(_Description(is_deep)(definition).encode()).hexdigest()
        for name, is_deep in (("definition", False), ("objects", True))
    }


class _Description:
    """Spells a definition out. The shallow form is all that the earliest folders recorded."""

    def __init__(self, is_deep: bool) -> None:
        self._is_deep = is_deep
        self._seen = dict[int, Any]()

    def __call__(self, thing: Any) -> str:
        if isinstance(thing, partial):
            return self([thing.func, thing.args, thing.keywords])
        if isinstance(thing, Prior):
            return repr(prior_to_json(thing))
        if isinstance(thing, np.ndarray | pd.DataFrame | pd.Series):
            labels = repr([np.shape(thing), *map(list, getattr(thing, "axes", ()))])
            cells = pd.DataFrame(np.ravel(thing)).to_csv()
            return sha256((cells + labels * self._is_deep).encode()).hexdigest()
        if isinstance(thing, Mapping | list | tuple):
            parts = thing.items() if isinstance(thing, Mapping) else thing
            return f"[{','.join(map(self, parts))}]"
        if isinstance(thing, str | int | float | Matern | None):
            return repr(thing)
        if id(thing) in self._seen:
            return type(thing).__name__
        self._seen[id(thing)] = thing
        if inspect.isfunction(thing):
            return self._function(thing)
        return type(thing).__name__ + (self(self._contents(thing)) if self._is_deep else "")

    def _function(self, function: Any) -> str:
        if self._is_deep and _is_library(function):
            return function.__qualname__
        try:
            source = inspect.getsource(function)
        except OSError:  # Typed at a prompt.
            code = function.__code__
            source = repr((code.co_code, [c for c in code.co_consts if not inspect.iscode(c)]))
        found = inspect.getclosurevars(function)
        read = {**found.globals, **found.nonlocals}
        if self._is_deep:
            names = set(_names_in(function.__code__))
            read = {k: v for k, v in function.__globals__.items() if k in names} | read
            for name, module in list(read.items()):
                if inspect.ismodule(module) and not _is_library(module):
                    read[name] = {k: v for k, v in vars(module).items() if k in names}
            return source + self(
                [sorted(read.items()), function.__defaults__, function.__kwdefaults__]
            )
        read = {
            name: value
            for name, value in sorted(read.items())
            if not inspect.isfunction(value) or value.__module__ == function.__module__
        }
        return source + self([read, function.__defaults__])

    def _contents(self, thing: Any) -> Any:
        if isinstance(thing, SpatialModel):
            return specification_of(thing).settings.as_keywords(), thing.priors, thing.data
        if isinstance(thing, Fit):
            return thing.model, thing.method, thing.estimates
        if isinstance(thing, np.generic | bytes | complex | range | slice | PurePath):
            return repr(thing)
        if isinstance(thing, set | frozenset):
            return sorted(map(self, thing))
        if inspect.ismethod(thing):
            return thing.__func__, thing.__self__
        if inspect.isclass(thing) and not _is_library(thing):
            members = vars(thing).items()
            return {k: v for k, v in members if inspect.isfunction(v) or not k.startswith("_")}
        if hasattr(thing, "__name__"):
            return thing.__name__
        if hasattr(thing, "to_pandas"):
            return thing.to_pandas()
        if not hasattr(thing, "__dict__"):
            return repr(thing) if " at 0x" not in repr(thing) else None
        # What is cached, or private to a library's object, changes as the study runs.
        hidden = "_" if _is_library(type(thing)) else "__"
        return type(thing), {
            name: value
            for name, value in vars(thing).items()
            if not name.startswith(hidden)
            and not isinstance(getattr(type(thing), name, None), cached_property)
        }


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _names_in(inner)


def _is_library(thing: Any) -> bool:
    """Say whether something is installed, so that versions stand for its source."""
    module = inspect.getmodule(thing)
    if module is None or module.__name__ == "__main__":
        return False
    file = getattr(module, "__file__", None)
    return not file or file.startswith(_LIBRARIES) or module.__name__.split(".")[0] == "skewfield"

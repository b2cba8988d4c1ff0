"""ONNX's messages without the rest of its package, which is slow to load and takes 10 MB."""

from functools import cache
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from typing import Any


@cache
def onnx_schema() -> Any:
    package = find_spec("onnx")
    spec = package and PathFinder.find_spec("onnx_ml_pb2", package.submodule_search_locations)
    if not (spec and spec.loader):
        raise ImportError("onnx is not installed")
    spec.loader.exec_module(module := module_from_spec(spec))
    return module

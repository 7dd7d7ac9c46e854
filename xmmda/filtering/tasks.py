"""Two ways to call the filter's steps: now, or as tasks of a Dask graph."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, Protocol

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef

from xmmda.kernels.threads import single_threaded_blas


class Call(Protocol):
    def __call__(self, function: Callable[..., Any], /, *arguments: Any) -> Any: ...


def now(function: Callable[..., Any], /, *arguments: Any) -> Any:
    return function(*arguments)


def _run(function: Callable[..., Any], *arguments: Any) -> Any:
    with single_threaded_blas():
        return function(*arguments)


class Graph:
    """Records calls as tasks. Unlike ``dask.delayed``, it takes time linear in their number."""

    def __init__(self) -> None:
        self._token = uuid.uuid4().hex
        self._tasks: dict[Any, Any] = {}
        self._shared: dict[int, TaskRef] = {}
        self._inputs: list[Any] = []

    def __call__(self, function: Callable[..., Any], /, *arguments: Any) -> TaskRef:
        key = f"{function.__name__.strip('_')}-{self._token}", len(self._tasks)
        self._tasks[key] = Task(key, _run, function, *map(self._argument, arguments))
        return TaskRef(key)

    def share(self, *objects: object) -> None:
        """Hold large objects once, so that they travel to each worker once and not with each task."""
        for shared in objects:
            if id(shared) not in self._shared:
                key = f"{type(shared).__name__.lower()}-{self._token}", len(self._tasks)
                self._tasks[key], self._shared[id(shared)] = DataNode(key, shared), TaskRef(key)

    def blocks(self, array: da.Array) -> Callable[[tuple[int, ...]], TaskRef]:
        """Access to an input's blocks by their position."""
        self._inputs.append(array)
        return lambda position: TaskRef((array.name, *position))

    def array(
        self, blocks: Sequence[TaskRef], chunks: tuple[tuple[int, ...], ...], dtype: np.dtype[Any]
    ) -> da.Array:
        """The array whose blocks, in C order, are the results of these tasks."""
        name = f"mmda-{uuid.uuid4().hex}"
        layer = dict(self._tasks)
        for position, block in zip(product(*(range(len(sizes)) for sizes in chunks)), blocks, strict=True):
            shape = tuple(sizes[i] for sizes, i in zip(chunks, position, strict=True))
            layer[name, *position] = Task((name, *position), np.reshape, block, shape)
        graph = HighLevelGraph.from_collections(name, layer, dependencies=self._inputs)
        return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))

    def _argument(self, argument: Any) -> Any:
        if isinstance(argument, list):
            return List(*map(self._argument, argument))
        return self._shared.get(id(argument), argument)

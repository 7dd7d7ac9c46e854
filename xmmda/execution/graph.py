"""The filter's steps as tasks of a Dask graph."""

from __future__ import annotations

import sys
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import Any

import dask.array as da
import dask.core
import dask.local
import dask.threaded
import numpy as np
from dask.base import get_scheduler
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef
from dask.utils import key_split

from xmmda.files.output.streaming import client_behind
from xmmda.kernels.threads import cached_property, single_threaded_blas
from xmmda.state.errors import Errors

_LEAST_SCATTERED_BYTES = 2**20


def _run(_after: object, function: Callable[..., Any], *arguments: Any) -> Any:
    with single_threaded_blas():
        return function(*arguments)


def _run_copy(key: Any, task: Any, needs: Sequence[Any], values: Sequence[Any], _after: object) -> Any:
    return dask.core.get({key: task}, [key], cache=dict(zip(needs, values, strict=True)))[0]


class Graph:
    """Records calls as tasks. Unlike ``dask.delayed``, it takes time linear in their number.

    While a chain of tasks goes from time to time, idle workers would read all of the input. So in a
    ``paced`` graph each task, and whatever it is the first to need of the inputs, waits for ``after``.
    """

    def __init__(self, inputs: Sequence[Any], *, paced: bool) -> None:
        self.after: Any = None
        self._token, self._inputs, self._paced = uuid.uuid4().hex, inputs, paced
        self._tasks: dict[Any, Any] = {}
        self._shared: dict[int, TaskRef] = {}
        self._unpaced: list[da.Array] = []
        self._copies: dict[Any, TaskRef] = {}

    def __call__(self, function: Callable[..., Any], /, *arguments: Any) -> TaskRef:
        key = self._key(function.__name__.strip("_"))
        self._tasks[key] = Task(
            key, _run, self._argument(self.after), function, *map(self._argument, arguments)
        )
        return TaskRef(key)

    def share(self, *objects: object) -> None:
        """Hold large objects once, so that they travel to each worker once and not with each task."""
        for shared in objects:
            if shared is not None and id(shared) not in self._shared:
                key = self._key(type(shared).__name__.lower())
                self._tasks[key], self._shared[id(shared)] = DataNode(key, shared), TaskRef(key)

    def placed(self, errors: Errors) -> TaskRef:
        """Large ones go straight to the workers, if a cluster is in use."""
        client = client_behind(get_scheduler())
        if sys.getsizeof(errors) < _LEAST_SCATTERED_BYTES or client is None:
            self.share(errors)
            return self._shared[id(errors)]
        (future,) = client.scatter([errors], hash=False)
        self._tasks[future.key] = future
        return TaskRef(future.key)

    def blocks_of(self, array: da.Array) -> list[TaskRef]:
        """Of one more array, which is not paced."""
        self._unpaced.append(array)
        return [TaskRef(key) for key in dask.core.flatten(array.__dask_keys__())]

    def block(self, array: da.Array, position: tuple[int, ...]) -> TaskRef:
        """A block of one of the inputs."""
        if not (self._paced and self._input_tasks):
            return TaskRef((array.name, *position))
        pending: list[Any] = []
        wanted = self._copy((array.name, *position), pending)
        while pending:
            key = pending.pop()
            needs, copy = self._needs(key), self._copies[key].key
            run = partial(_run_copy, key, self._input_tasks[key], needs)
            values = List(*(self._copy(need, pending) for need in needs))
            self._tasks[copy] = Task(copy, run, values, self._argument(self.after))
        return wanted

    def array(
        self, blocks: Sequence[TaskRef], chunks: tuple[tuple[int, ...], ...], dtype: np.dtype[Any]
    ) -> da.Array:
        """The array whose blocks, in C order, are the results of these tasks."""
        name, outputs = f"mmda-{uuid.uuid4().hex}", {}
        for position, block in zip(product(*(range(len(sizes)) for sizes in chunks)), blocks, strict=True):
            shape = tuple(sizes[i] for sizes, i in zip(chunks, position, strict=True))
            outputs[name, *position] = Task((name, *position), np.reshape, block, shape)
        return da.Array(self._with(name, outputs), name, chunks, meta=np.empty((0,) * len(chunks), dtype))

    def delayed(self, results: list[Any]) -> Delayed:
        """A list, or nested lists, of tasks."""
        name = f"mmda-{uuid.uuid4().hex}"
        return Delayed(name, self._with(name, {name: Task(name, list, self._argument(results))}))

    def compute(self, results: list[Any]) -> list[Any]:
        return list(self.delayed(results).compute())

    @cached_property
    def _input_tasks(self) -> dict[Any, Any]:
        """None of them if copies would not do: a cluster knows shuffles and annotations by their keys."""
        layers = {name: layer for each in self._inputs for name, layer in each.dask.layers.items()}
        if any("p2p" in str(name) or layer.annotations for name, layer in layers.items()):
            return {}
        return {key: task for layer in layers.values() for key, task in layer.items()}

    def _key(self, name: str) -> tuple[str, int]:
        return f"{name}-{self._token}", len(self._tasks)

    def _with(self, name: str, outputs: dict[Any, Any]) -> HighLevelGraph:
        inputs: list[Any] = [*self._inputs, *self._unpaced]
        return HighLevelGraph.from_collections(name, self._tasks | outputs, dependencies=inputs)

    def _argument(self, argument: Any) -> Any:
        if isinstance(argument, list):
            return List(*map(self._argument, argument))
        return self._shared.get(id(argument), argument)

    def _needs(self, key: Any) -> list[Any]:
        # A persisted block refers to itself.
        return list(set(dask.core.get_dependencies(self._input_tasks, key)) - {key})

    def _copy(self, key: Any, pending: list[Any]) -> TaskRef:
        """The reference to an input's task under a new key; data need no copy."""
        if key not in self._copies:
            if not dask.core.istask(self._input_tasks[key]) and not self._needs(key):
                return TaskRef(key)
            self._copies[key] = TaskRef((f"{key_split(key)}-copy-{self._token}", len(self._copies)))
            pending.append(key)
        return self._copies[key]


def computed(*arrays: da.Array, others: Sequence[TaskRef] = ()) -> list[Any]:
    """Their values, followed by those of some ``others`` of the first one's tasks.

    Threads put each block in its place as it comes, so that the results are not held twice.
    """
    if get_scheduler() not in (None, dask.threaded.get, dask.local.get_sync):
        return list(
            dask.compute(
                *arrays, *(Delayed(each.key, arrays[0].dask, layer=arrays[0].name) for each in others)
            )
        )
    results = [np.empty(array.shape, array.dtype) for array in arrays]
    name = f"put-{uuid.uuid4().hex}"
    puts: dict[Any, Task] = {}
    for array, values in zip(arrays, results, strict=True):
        slices, keys = da.core.slices_from_chunks(array.chunks), dask.core.flatten(array.__dask_keys__())
        for where, block in zip(slices, keys, strict=True):
            key = name, len(puts)
            puts[key] = Task(key, partial(values.__setitem__, where), TaskRef(block))
    graph = {key: task for array in arrays for key, task in array.dask.items()} | puts
    found = (get_scheduler() or dask.threaded.get)(graph, [*(each.key for each in others), *puts])
    return [*results, *found[: len(others)]]

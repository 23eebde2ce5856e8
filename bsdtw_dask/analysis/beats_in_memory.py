"""Letting a function that reads a store take the beats that `detect` or the accessor gave."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from bsdtw_dask.dataflow.executor import execution
from bsdtw_dask.tables.arguments import held_by

Function = TypeVar("Function", bound=Callable[..., Any])


def takes_beats_in_memory(function: Function) -> Function:
    """Their store is temporary and on this machine, so tasks run here, and nothing stays lazy."""

    @functools.wraps(function)
    def call(results: Any, *arguments: Any, **options: Any) -> Any:
        if (held := held_by(results)) is None:
            return function(results, *arguments, **options)
        with execution.locally():
            answer = function(held.subset(results), *arguments, **options)
        return answer.load(scheduler="threads") if hasattr(type(answer), "load") else answer

    return cast(Function, call)

"""Registering `DataArray.bsdtw` without importing xarray, which takes half a second."""

import importlib.util
import sys
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray as xr


class Accessor:
    """`data_array.bsdtw`."""

    def __init__(self, array: "xr.DataArray") -> None:
        self._array = array

    def detect(
        self,
        fs: float | None = None,
        signal: str | None = None,
        *,
        dim: Hashable = "time",
        chunk_minutes: float = 240.0,
        compute: bool = True,
        **settings: Any,
    ) -> Any:
        """Find the beats of every signal in the array, reading a stretch at a time.

        Args:
            fs: Sampling rate in Hz. By default from an attribute such as `fs`, or from a
                coordinate of seconds or dates, whose gaps are kept.
            signal: "ppg", "abp" or "ipg"; by default `attrs["signal"]`, or else "ppg".
            dim: The dimension of time.
            chunk_minutes: Signal for each Dask task. It never changes the beats.
            compute: False gives a Dask `Delayed` of the result, for a larger graph.
            **settings: As for `detect`.

        Returns:
            All beats on the dimension `beat`, labelled by the array's other coordinates. Times are
            seconds from the first sample.
        """
        from bsdtw_dask.dataflow.accessor import detect_array

        beats = detect_array(self._array, fs, signal, dim, chunk_minutes, settings)
        return beats.compute() if compute else beats


def _register(xarray: Any) -> None:
    if not hasattr(xarray.DataArray, "bsdtw"):
        xarray.register_dataarray_accessor("bsdtw")(Accessor)


class _AfterXarray:
    """An import finder that leaves the finding to the others, and registers once xarray has run."""

    _asking = False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name != "xarray" or self._asking:
            return None
        self._asking = True
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            self._asking = False
        if spec is not None:
            execute = spec.loader.exec_module

            def execute_and_register(module: Any) -> None:
                execute(module)
                _register(module)

            spec.loader.exec_module = execute_and_register
        return spec


def install() -> None:
    """Register now if xarray is loaded, and otherwise when it is."""
    if "xarray" in sys.modules:
        _register(sys.modules["xarray"])
    else:
        sys.meta_path.insert(0, _AfterXarray())

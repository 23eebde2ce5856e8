"""Registering the accessor `.bsdtw` without importing xarray, which takes half a second."""

import importlib.util
import sys
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray as xr


class Accessor:
    """`data.bsdtw`, of a DataArray, a Dataset or a DataTree."""

    def __init__(self, data: "xr.DataArray | xr.Dataset | xr.DataTree") -> None:
        self._data = data

    def detect(
        self,
        fs: float | None = None,
        signal: str | None = None,
        *,
        channel: str | Iterable[str] | None = None,
        dim: Hashable = "time",
        rows: str | None = None,
        chunk_minutes: float = 240.0,
        compute: bool = True,
        keep_doubtful: bool = False,
        **settings: Any,
    ) -> Any:
        """Find the beats of every pulse channel in memory, reading one stretch at a time.

        Parameters
        ----------
        fs : float, optional
            The sampling rate in Hz. By default it comes from an attribute such as ``fs``, or from
            a coordinate of seconds or dates, whose gaps are kept.
        signal : {"ppg", "abp", "pap", "cvp", "ipg"}, optional
            The kind of signal in a DataArray, if its name and units do not say; "ppg" by default.
            Of several channels, only those of this kind are kept.
        channel : str or iterable of str, optional
            Keep only the channels with these names.
        dim : hashable, default "time"
            The dimension of time, if its name and its coordinates do not show it.
        rows : {"channels", "segments", "patients"}, optional
            What another dimension tells apart, where its labels do not say. In a DataArray, each
            such row is by default a recording of its own.
        chunk_minutes : float, default 240
            The minutes of signal for each Dask task. This never changes the beats.
        compute : bool, default True
            If false, a Dask ``Delayed`` of the result is returned, for use in a larger graph.
        keep_doubtful : bool, default False
            As for `bsdtw_dask.detect`.
        **settings
            As for `bsdtw_dask.detect`.

        Returns
        -------
        xarray.Dataset
            All beats, as `bsdtw_dask.open_results` gives them, with the other coordinates as
            metadata. Times are seconds from the first sample of their recording.

        Examples
        --------
        >>> import bsdtw_dask, xarray as xr
        >>> signals = [bsdtw_dask.simulate(60, 125, rate=rate).samples for rate in (60, 90)]
        >>> array = xr.DataArray(signals, {"bed": ["a", "b"]}, ("bed", "time"))
        >>> beats = array.bsdtw.detect(fs=125)
        >>> (60 / beats.ibi.groupby("bed").mean()).round().values
        array([60., 90.])
        """
        from bsdtw_dask.in_memory.accessor import Request, detect_labelled

        how = chunk_minutes, compute, keep_doubtful, settings
        return detect_labelled(self._data, Request(fs, signal, channel, dim, rows, *how))


def _register(xarray: Any) -> None:
    if not hasattr(xarray.DataArray, "bsdtw"):
        xarray.register_dataarray_accessor("bsdtw")(Accessor)
        xarray.register_dataset_accessor("bsdtw")(Accessor)
        xarray.register_datatree_accessor("bsdtw")(Accessor)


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

"""Turn an archive of pulse waveforms into a table of heartbeats.

The names in `__init__.pyi` are the public interface; every module below this one is private.
"""

import lazy_loader

from bsdtw_dask import _accessor_hook

# Each is imported on first use, so that importing the package, and `bsdtw --help`, stay quick.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

_accessor_hook.install()

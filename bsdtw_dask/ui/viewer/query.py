"""The query string of a request."""

import math

from bsdtw_dask.errors import InputError


class Query(dict[str, str]):
    """Its fields. One that is empty is left out."""

    def number(self, name: str) -> float:
        """A field as a finite number; 0 if it is left out."""
        try:
            if math.isfinite(value := float(self.get(name, 0))):
                return value
        except ValueError:
            pass
        raise InputError(f"{name} must be a number")

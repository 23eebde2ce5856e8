"""What a user may choose, validated once and stored with the results."""

import dataclasses
from dataclasses import dataclass
from numbers import Real
from typing import Any

from bsdtw_dask import plugins
from bsdtw_dask.errors import InputError
from bsdtw_dask.methods.templates.template import Template
from bsdtw_dask.names import (
    HIGHEST_FS,
    LOWEST_FS,
    METHODS,
    POLARITIES,
    SIGNALS,
    SITES,
    kind_and_site,
)

LARGEST_ENSEMBLE = 16
PAPER_METHODS = ("paper-st", "paper-dt")
PAPER_RANGES = {"alpha": (0.1, 0.99), "beta": (1.01, 3.0), "gamma": (0.0, 1e6)}
"""Their parameters. A store lists one only if it is not the default."""


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How beats are found. `bsdtw_dask.detect` describes each setting.

    With `ecg`, a recording's R peaks are found too. `plugin` is the user's detector, if `method`
    names one.
    """

    method: str = "boosted"
    polarity: str = "auto"
    template: Template | None = None
    ensemble_size: int = 4
    live: bool = False
    accelerometer: bool = True
    ecg: bool = False
    alpha: float = 0.7
    beta: float = 1.3
    """Where a cycle may end, in cycle lengths."""
    gamma: float = 2.0
    """The weight of the distance. The paper's 5000 is for an unstated scale. Here the distance is
    per point of a standardised slope, and this gives both likelihoods a like range."""
    plugin: plugins.Plugin | None = None

    def __post_init__(self) -> None:
        if self.plugin is None and self.method not in tuple(METHODS):
            choices = ", ".join([*METHODS, *plugins.installed(plugins.METHODS)])
            raise InputError(f"there is no method {self.method!r}; choose from {choices}")
        _check_choice("polarity", self.polarity, POLARITIES)
        if self.template is not None and not isinstance(self.template, Template):
            raise InputError("template must be a Template: one pulse with its landmarks")
        if type(self.ensemble_size) is not int or not 1 <= self.ensemble_size <= LARGEST_ENSEMBLE:
            raise InputError(f"ensemble_size must be a whole number from 1 to {LARGEST_ENSEMBLE}")
        for name in ("live", "accelerometer", "ecg"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} must be true or false")
        for name, (lowest, highest) in PAPER_RANGES.items():
            value = getattr(self, name)
            if (
                isinstance(value, bool)
                or not isinstance(value, Real)
                or not lowest <= float(value) <= highest
            ):
                raise InputError(f"{name} must be a number from {lowest:g} to {highest:g}")
            if value != getattr(Settings, name) and self.method not in PAPER_METHODS:
                raise InputError(f"{name} serves {' and '.join(PAPER_METHODS)}; leave it out")
            object.__setattr__(self, name, float(value))

    @property
    def follows_motion(self) -> bool:
        """Whether a PPG's companions are used."""
        return self.accelerometer and self.method == "boosted"

    def stated(self) -> dict[str, Any]:
        """The settings as plain values, for a store."""
        values = dataclasses.asdict(
            dataclasses.replace(self, method="boosted", plugin=None, **_PAPER_DEFAULTS)
        )
        del values["plugin"]
        paper = {n: v for n in PAPER_RANGES if (v := getattr(self, n)) != values.pop(n)}
        version = {"method_version": self.plugin.version} if self.plugin else {}
        return values | {"method": self.method} | paper | version


_PAPER_DEFAULTS = {name: getattr(Settings, name) for name in PAPER_RANGES}


def parse_settings(options: dict[str, Any]) -> Settings:
    """Settings from plain values, as a caller, a settings file or a store gives them."""
    known = [field.name for field in dataclasses.fields(Settings) if field.name != "plugin"]
    if unknown := sorted(options.keys() - known):
        raise InputError(f"there is no setting {unknown[0]!r}; choose from {', '.join(known)}")
    if isinstance(template := options.get("template"), dict):
        needed = [field.name for field in dataclasses.fields(Template)]
        if template.keys() != set(needed):
            raise InputError(f"template: give exactly {', '.join(needed)}")
        options = {**options, "template": Template(**template)}
    if plugin := _plugin_of(options.get("method", "boosted")):
        options = {**options, "method": plugin.name, "plugin": plugin}
    return Settings(**options)


def _plugin_of(method: Any) -> plugins.Plugin | None:
    if callable(method):
        return plugins.Plugin.of(method)
    if not isinstance(method, str) or method in METHODS:
        return None
    if plugin := plugins.installed(plugins.METHODS).get(method.lower()):
        plugin.load()
    return plugin


def check_rate(fs: object) -> float:
    """`fs` as a float, if pulses can be found at that rate."""
    if not isinstance(fs, Real) or not LOWEST_FS <= float(fs) <= HIGHEST_FS:
        raise InputError(
            f"a sampling rate of {fs!r} is outside {LOWEST_FS:g} to {HIGHEST_FS:g} Hz; "
            "give it as a number of samples a second"
        )
    return float(fs)


def check_signal(signal: str, site: object = None) -> tuple[str, str]:
    """The engine's kind for a pulse signal, and its site, which is empty if it is unknown."""
    _check_choice("signal", name := str(signal).lower(), SIGNALS)
    kind, own_site = kind_and_site(name)
    if site is None:
        return kind, own_site
    _check_choice("site", site := str(site).lower(), SITES)
    if own_site not in ("", site):
        raise InputError(f"the signal {name} is a {own_site} pressure; leave out the site")
    return kind, site


def check_units(units: object) -> str:
    """`units` as text; empty if unknown."""
    if units is not None and not isinstance(units, str):
        raise InputError(f'units must be text, such as "mmHg", not {units!r:.40}')
    return (units or "").strip()


def _check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"there is no {name} {value!r}; choose from {', '.join(choices)}")

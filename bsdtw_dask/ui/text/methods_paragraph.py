"""How a store's beats were found, as a paragraph for a paper."""

from bsdtw_dask.names import USABLE_QUALITY
from bsdtw_dask.storage.edit_log import CORRECTIONS
from bsdtw_dask.storage.results import Results

_BOOSTED = "Boosted-SpringDTW (Martinez et al. 2022)"
_METHODS = {
    "boosted": f"its default method, which builds on {_BOOSTED} and decides by a best path",
    "paper-st": f"{_BOOSTED} with a single template",
    "paper-dt": f"{_BOOSTED} with dynamic templates",
    "spring": "SPRING (Sakurai et al. 2007)",
    "threshold": "adaptive thresholding (after Shin et al. 2009)",
    "iem": "the iterative envelope mean (Pal et al. 2025)",
    "wtw": "Weighted Time Warping over all channels (Ganeshapillai and Guttag 2011)",
}


def methods_paragraph(results: Results) -> str:
    """Describe the method, with its settings, versions and references."""
    settings, analysed = dict(results.attributes["settings"]), results["status"] == "ok"
    versions = " and ".join(sorted(set(results["found_by"][analysed].tolist())))
    libraries = ", ".join(f"{n} {v}" for n, v in results.attributes.get("libraries", {}).items())
    method, version = settings.pop("method"), settings.pop("method_version", None)
    own = f"the detector {method} (version {version}), with this package's landmarks and quality"
    settings["template"] = "the user's own" if settings["template"] else "built in"
    stated = ", ".join(
        f"{name} {' '.join(value) if isinstance(value, list) else str(value).lower()}"
        for name, value in settings.items()
        if value not in (None, [])
    )
    hours, usable = (results[n][analysed].sum() / 3600 for n in ("duration", "usable_seconds"))
    return (
        f"Beats were found in {analysed.sum():,} channels ({hours:,.1f} h) with bsdtw-dask "
        f"{versions or results.attributes['version']}{f' ({libraries})' if libraries else ''}, by "
        f"{_METHODS.get(method, own)}. The settings were: {stated}. Beats with a quality of "
        f"{USABLE_QUALITY} or more were taken as usable, and rates and variability were computed "
        f"from intervals between two such beats ({usable:,.1f} h).{_review(results)}"
    )


def _review(results: Results) -> str:
    counts = [sum(edit.action == action for edit in results.edits) for action in CORRECTIONS]
    told = " On review, {:,} stretches were excluded, {:,} beats added and {:,} deletions made."
    return told.format(*counts) if any(counts) else ""

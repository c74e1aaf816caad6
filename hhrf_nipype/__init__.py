"""Hierarchical HRF estimation and group inference for fMRI (Degras and Lindquist, 2014).

The Nipype side is in :mod:`hhrf_nipype.interfaces` and :mod:`hhrf_nipype.workflows`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__
from .errors import InputError
from .options import ImageOptions, InferenceOptions, InputOptions, ModelOptions

if TYPE_CHECKING:
    from .export.region_hrf import RegionHRF, region_hrf
    from .export.steps import load_steps
    from .io.outputs.results import load_results
    from .model.pipeline.array_runs import ArrayRun
    from .model.pipeline.fit_arrays import fit_arrays
    from .model.pipeline.results import Results

__all__ = [
    "ArrayRun",
    "ImageOptions",
    "InferenceOptions",
    "InputError",
    "InputOptions",
    "ModelOptions",
    "RegionHRF",
    "Results",
    "__version__",
    "fit_arrays",
    "load_results",
    "load_steps",
    "region_hrf",
]

# These need NumPy and SciPy, which `hhrf --help` must not wait for.
_DEFERRED = {
    "ArrayRun": ".model.pipeline.array_runs",
    "RegionHRF": ".export.region_hrf",
    "Results": ".model.pipeline.results",
    "fit_arrays": ".model.pipeline.fit_arrays",
    "load_results": ".io.outputs.results",
    "load_steps": ".export.steps",
    "region_hrf": ".export.region_hrf",
}


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def __getattr__(name: str) -> Any:
    if name not in _DEFERRED:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_DEFERRED[name], __name__), name)

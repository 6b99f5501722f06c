"""What each backend can run. The reference runs everything, and is the fallback when kernels cannot."""

from collections.abc import Collection
from typing import NamedTuple

from lsr_torch.errors import UsageError
from lsr_torch.stages.spec import CascadeSpec


class Support(NamedTuple):
    name: str  # The backend's name in error messages.
    lattices: Collection[str]
    varying: Collection[str]  # The fields of `StageSpec` in which a cascade's stages may differ.

    def problem(self, spec: CascadeSpec) -> str | None:
        """Say why the backend cannot run this cascade, or return None if it can."""
        for stage in spec.stages:
            if stage.lattice not in self.lattices:
                return f"{self.name} cannot run a stage whose lattice is {stage.lattice}"
        for field in spec.varying:
            if field not in self.varying:
                return f"{self.name} cannot run a cascade whose stages differ in {field}"
        return None

    def require(self, spec: CascadeSpec) -> None:
        if problem := self.problem(spec):
            raise UsageError(problem)


# These are listed explicitly, so that every backend refuses a new lattice or field until support for it is added.
_LATTICES = ("all", "even", "odd", "top_left", "top_right", "bottom_left", "bottom_right")
_VISITS_AND_TREES = ("lattice", "flat", "trees", "depth")
_WINDOWS_AND_LEAVES = ("lr_window", "context", "overlap", "coefficients", "components")

NUMBA = Support("the numba backend", _LATTICES, _VISITS_AND_TREES)
TRITON = Support("the triton backend", _LATTICES, _VISITS_AND_TREES + _WINDOWS_AND_LEAVES)
C_EXPORT = Support("the C export", _LATTICES, _VISITS_AND_TREES)
ONNX_EXPORT = Support("the ONNX export", _LATTICES, _VISITS_AND_TREES + _WINDOWS_AND_LEAVES)
GLSL_EXPORT = Support("the shader export", _LATTICES, _VISITS_AND_TREES + _WINDOWS_AND_LEAVES)

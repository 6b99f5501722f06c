"""Importing XGBoost only where trees are grown, so that the rest works where it cannot be loaded."""

import platform
import re
from types import ModuleType

from lsr_torch.errors import MissingExtraError

# XGBoost's wheels for these systems do not bring their OpenMP runtime.
_OPENMP_FIXES = {
    "Darwin": "install the OpenMP runtime, with brew install libomp",
    "Windows": "install the OpenMP runtime, which is part of the Microsoft Visual C++ Redistributable",
}


def import_xgboost() -> ModuleType:
    """Return the module, or raise an error that says how to make it load."""
    try:
        import xgboost
    except (ImportError, OSError, ValueError) as error:  # XGBoost's own error is a ValueError.
        fix = "uninstall every xgboost package, then run pip install xgboost"
        if re.search(r"OpenMP|lib[gi]?omp|vcomp", str(error)):
            fix = _OPENMP_FIXES.get(platform.system(), "install the OpenMP runtime, libgomp")
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        raise MissingExtraError.with_fix(f"Growing trees needs XGBoost, which does not load ({cause})", fix) from error
    return xgboost

"""What a config may hold. `docs/config.md` explains each key."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from lsr_torch.models.cascade.network import MAX_CARRY, MAX_TREES
from lsr_torch.models.network import MAX_SCALE
from lsr_torch.models.paper import MAX_CLUSTERS
from lsr_torch.training.config.chroma import ChromaConfig
from lsr_torch.training.config.degradation import Degradation
from lsr_torch.training.config.tuning import Tuning
from lsr_torch.training.config.values import (
    Amount,
    Bins,
    Count,
    Depth,
    Fraction,
    Number,
    RepresentationType,
    Section,
)


class Common(Section):
    scale: Annotated[int, Field(ge=2, le=MAX_SCALE)] = 2
    seed: Annotated[int, Field(ge=0, lt=2**31), Number] = 0
    sizes: Annotated[list[Fraction], Field(min_length=1)] = [1.0]
    shifts: bool = True
    degradation: Degradation = Degradation()
    pilot_samples: Count = 300_000
    memory_gib: Annotated[Amount, Field(gt=0)] | None = None


class BranchConfig(Section):
    """The defaults are those of the hard branch in the paper's V2."""

    types: Annotated[list[RepresentationType], Field(min_length=1), AfterValidator(lambda v: sorted(set(v)))] = [5]
    features: Count | Literal["elbow"] = 135
    clusters: Annotated[Count, Field(le=MAX_CLUSTERS)] = 8
    fusion: Annotated[Literal[1, 2, 4, 8], Number] = 2
    trees: Count = 500
    depth: Depth = 6
    samples: Count = 2_000_000
    learning_rate: Fraction = 0.1
    leaf_penalty: Amount = 100
    feature_share: Fraction = 1
    bins: Bins = 64


def _over_easy_defaults(given: Any) -> Any:
    defaults = {"types": [1, 3], "features": 105, "clusters": 1, "fusion": 1, "trees": 50, "samples": 500_000}
    return defaults | given if isinstance(given, dict) else given


class PaperConfig(Common):
    family: Literal["paper"] = "paper"
    variance_threshold: Amount = 180
    hog_cell: Annotated[int, Field(ge=2, le=7)] = 3
    rft_bins: Bins = 32
    easy: Annotated[BranchConfig, BeforeValidator(_over_easy_defaults)] = BranchConfig(**_over_easy_defaults({}))
    hard: BranchConfig = BranchConfig()


class CascadeConfig(Common):
    family: Literal["cascade"] = "cascade"
    stages: Count = 2
    trees: Annotated[Count, Field(le=MAX_TREES)] = 6
    depth: Depth = 8
    context: Annotated[int, Field(ge=0)] = 2
    overlap: Annotated[int, Field(ge=0)] = 1
    lr_window: Annotated[Literal[1, 3, 5, 7], Number] = 5
    shared_structure: bool = False
    coefficients: Annotated[Literal[16, 32, 48], Number] = 32
    components: Annotated[Literal[8, 16, 24, 32], Number] = 8
    flat: Amount = 1.5
    samples: Count = 3_000_000
    partition_samples: Count = 500_000
    shrinkage: Fraction = 0.5
    ridge: Annotated[Amount, Field(gt=0)] = 5000
    feature_share: Fraction = 1
    carry: Annotated[int, Field(ge=0, le=MAX_CARRY), Number] = 0
    int16: bool = False
    tuning: Tuning | None = None
    chroma: ChromaConfig | None = None

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        for key, most in (("context", 3 * self.scale), ("overlap", self.scale)):
            if getattr(self, key) > most:
                raise ValueError(f"{key} can be at most {most} at scale {self.scale}")
        if (self.carry or self.int16) and self.tuning is None:
            raise ValueError("carry and int16 need a tuning section, which fills the carry planes and scales them")
        if self.int16 and not self.shared_structure:
            raise ValueError("int16 needs shared_structure")
        return self


Config = PaperConfig | CascadeConfig

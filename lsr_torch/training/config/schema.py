"""What a config may hold. `docs/reference/config.md` explains each key."""

from dataclasses import fields
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from lsr_torch.models.network import MAX_SCALE
from lsr_torch.models.paper import MAX_CLUSTERS
from lsr_torch.stages.spec import LR_WINDOW, STAGE_KEYS, START_WINDOW, CascadeSpec
from lsr_torch.stages.storing import from_arguments
from lsr_torch.training.config.chroma import ChromaConfig
from lsr_torch.training.config.degradation import Degradation
from lsr_torch.training.config.stages import Stages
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
    Share,
    Whole,
)


class Common(Section):
    scale: Annotated[int, Field(ge=2, le=MAX_SCALE)] = 2
    seed: Annotated[int, Field(ge=0, lt=2**31), Number] = 0
    sizes: Annotated[list[Fraction], Field(min_length=1)] = [1.0]
    warp_share: Share = 0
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
    # `CascadeSpec.check` holds the limits of the keys that describe the model.
    stages: Stages = 2
    trees: Whole = 6
    depth: Whole = 8
    context: Whole = 2
    overlap: Whole = 1
    start_window: Whole = START_WINDOW
    lr_window: Whole = LR_WINDOW
    shared_structure: bool = False
    coefficients: Whole = 32
    components: Whole = 8
    flat: Amount = 1.5
    start_weighting: Share = 0
    samples: Count = 3_000_000
    partition_samples: Count = 500_000
    shrinkage: Fraction = 0.5
    ridge: Annotated[Amount, Field(gt=0)] = 5000
    feature_share: Fraction = 1
    carry: Whole = 0
    int16: bool = False
    tuning: Tuning | None = None
    chroma: ChromaConfig | None = None

    @property
    def arguments(self) -> dict[str, Any]:
        """The keyword arguments that build the cascade."""
        return self.model_dump(include={*(field.name for field in fields(CascadeSpec)), *STAGE_KEYS})

    @property
    def spec(self) -> CascadeSpec:
        return from_arguments(**self.arguments)

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if (self.spec.carry or self.int16) and self.tuning is None:
            raise ValueError("carry and int16 need a tuning section, which fills the carry planes and scales them")
        return self


Config = PaperConfig | CascadeConfig

"""What a config may hold. `docs/config.md` explains each key."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from lsr_torch.models.cascade import MAX_TREES
from lsr_torch.models.network import MAX_DEPTH, MAX_SCALE
from lsr_torch.models.paper import MAX_CLUSTERS


def _ordered(span: tuple[float, float]) -> tuple[float, float]:
    if span[0] > span[1]:
        raise ValueError("the lower end must come first")
    return span


def _number(value: Any) -> Any:
    """Refuse true and false, and take quoted digits also where the value is one of a list of choices."""
    if isinstance(value, bool):
        raise ValueError("a number is needed")
    return int(value) if isinstance(value, str) and value.isdecimal() else value


Number = BeforeValidator(_number)
Count = Annotated[int, Field(ge=1), Number]
Depth = Annotated[Count, Field(le=MAX_DEPTH)]
Bins = Annotated[int, Field(ge=2, le=256)]
Amount = Annotated[float, Field(ge=0), Number]
Share = Annotated[Amount, Field(le=1)]
Fraction = Annotated[Share, Field(gt=0)]
Span = Annotated[tuple[Amount, Amount], AfterValidator(_ordered)]
Quality = Annotated[Count, Field(le=100)]
RepresentationType = Annotated[Literal[1, 2, 3, 4, 5], Number]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, validate_assignment=True)


class Kernels(Section):
    """How often each kernel does the shrinking, as relative weights."""

    bicubic: Amount = 1
    lanczos: Amount = 0
    bilinear: Amount = 0
    box: Amount = 0

    @model_validator(mode="after")
    def _any(self) -> Self:
        if not any(self.model_dump().values()):
            raise ValueError("at least one kernel needs a weight above 0")
        return self


class Degradation(Section):
    """How an LR image is made from an HR one: blur, shrink, noise, JPEG. The default is the papers' protocol."""

    kernels: Kernels = Kernels()
    blur_share: Share = 0
    blur_sigma: Span = (0.1, 0.4)
    noise_share: Share = 0
    noise_sigma: Span = (0.5, 3.0)
    jpeg_share: Share = 0
    jpeg_quality: Annotated[tuple[Quality, Quality], AfterValidator(_ordered)] = (60, 95)


class Common(Section):
    scale: Annotated[int, Field(ge=2, le=MAX_SCALE)] = 2
    seed: Annotated[int, Field(ge=0, lt=2**31), Number] = 0
    sizes: Annotated[list[Fraction], Field(min_length=1)] = [1.0]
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
    coefficients: Annotated[Literal[16, 32, 48], Number] = 32
    components: Annotated[Literal[8, 16, 24, 32], Number] = 8
    flat: Amount = 1.5
    samples: Count = 3_000_000
    partition_samples: Count = 500_000
    shrinkage: Fraction = 0.5
    ridge: Annotated[Amount, Field(gt=0)] = 5000
    feature_share: Fraction = 1

    @model_validator(mode="after")
    def _windows_fit(self) -> Self:
        for key, most in (("context", 3 * self.scale), ("overlap", self.scale)):
            if getattr(self, key) > most:
                raise ValueError(f"{key} can be at most {most} at scale {self.scale}")
        return self


Config = PaperConfig | CascadeConfig

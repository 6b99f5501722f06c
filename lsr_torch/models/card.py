"""A model's card, and how a file's metadata holds it."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Self


@dataclass
class Card:
    """How a model was made: its resolved config, the names of its training sets, and how many images they gave."""

    config: dict[str, Any] = field(default_factory=dict)
    data: list[str] = field(default_factory=list)
    images: int = 0

    @classmethod
    def from_metadata(cls, metadata: Mapping[str, str]) -> Self:
        return cls(**{key: type(empty)(json.loads(metadata[key])) for key, empty in asdict(cls()).items()})

    def metadata(self) -> dict[str, str]:
        return {key: json.dumps(value) for key, value in asdict(self).items()}

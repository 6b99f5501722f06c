"""The paper's five representation types. Each maps (M, 1, 15, 15) ILR patches linearly to (M, count) values."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from lsr_torch.features.banks import ChannelPCA, FilterBank, Haar, Laws, Saab
from lsr_torch.frozen import Frozen
from lsr_torch.learning.moments import Moments

PATCH = 15
RADIUS = PATCH // 2
CENTRAL_SIZES = (5, 7)
RING_BLOCK = 3

# Block centres: the 9 inside the central 5x5 at stride 1, then the 24 around them at stride 3.
INNER_POSITIONS = [(RADIUS + y, RADIUS + x) for y in (-1, 0, 1) for x in (-1, 0, 1)]
OUTER_POSITIONS = [(y, x) for y in range(1, PATCH, 3) for x in range(1, PATCH, 3) if (y, x) != (RADIUS, RADIUS)]
POSITIONS = INNER_POSITIONS + OUTER_POSITIONS


def _impulses(device: torch.device) -> Tensor:
    """One patch for each pixel. A linear map's responses to them are its filters."""
    return torch.eye(PATCH * PATCH, device=device).view(-1, 1, PATCH, PATCH)


def _at_positions(responses: Tensor) -> Tensor:
    """Pick (M, C, 33) from the responses of a 2x2 or 3x3 bank."""
    return torch.stack([responses[..., y - 1, x - 1] for y, x in POSITIONS], dim=-1)


def _window(patches: Tensor, size: int, y: int = RADIUS, x: int = RADIUS) -> Tensor:
    return patches[..., y - size // 2 : y + size // 2 + 1, x - size // 2 : x + size // 2 + 1]


class Spatial(Frozen):
    """Type 1: the pixels themselves."""

    def forward(self, patches: Tensor) -> Tensor:
        return patches.flatten(1)

    def fit(self, moments: Moments) -> None:
        """There is nothing to learn."""


class CentralSaab(Frozen):
    """Type 2: the Saab transforms of the central 5x5 and 7x7 windows."""

    def __init__(self) -> None:
        super().__init__()
        self.banks = nn.ModuleList(Saab(size) for size in CENTRAL_SIZES)

    def forward(self, patches: Tensor) -> Tensor:
        pairs = zip(self.banks, CENTRAL_SIZES, strict=True)
        return torch.cat([bank(_window(patches, size)).flatten(1) for bank, size in pairs], dim=1)

    def fit(self, moments: Moments) -> None:
        for bank, size in zip(self.banks, CENTRAL_SIZES, strict=True):
            bank.fit(moments.project(_window(_impulses(moments.total.device), size).flatten(1)))  # type: ignore[operator]


class RingSaab(Frozen):
    """Type 3: one 3x3 Saab transform, at the inner and outer positions."""

    def __init__(self) -> None:
        super().__init__()
        self.bank = Saab(RING_BLOCK)

    def forward(self, patches: Tensor) -> Tensor:
        return _at_positions(self.bank(patches)).flatten(1)

    def fit(self, moments: Moments) -> None:
        impulses = _impulses(moments.total.device)
        first, *others = (moments.project(_window(impulses, RING_BLOCK, y, x).flatten(1)) for y, x in POSITIONS)
        self.bank.fit(sum(others, first))


class BankWithPCA(Frozen):
    """Types 4 and 5: Haar or Laws responses at the positions, and each channel's PCA over the inner ones."""

    def __init__(self, bank: FilterBank) -> None:
        super().__init__()
        self.bank = bank
        self.pca = ChannelPCA(bank.out_channels, len(INNER_POSITIONS))

    def forward(self, patches: Tensor) -> Tensor:
        responses = _at_positions(self.bank(patches))
        components = self.pca(responses[:, :, None, : len(INNER_POSITIONS)])
        return torch.cat([responses.flatten(1), components.flatten(1)], dim=1)

    def fit(self, moments: Moments) -> None:
        filters = _at_positions(self.bank(_impulses(moments.total.device)))[..., : len(INNER_POSITIONS)]
        self.pca.fit([moments.project(channel) for channel in filters.unbind(1)])


_TYPES: dict[int, Callable[[], Frozen]] = {
    1: Spatial,
    2: CentralSaab,
    3: RingSaab,
    4: lambda: BankWithPCA(Haar()),
    5: lambda: BankWithPCA(Laws()),
}


class Representations(Frozen):
    """The pool of the chosen types, side by side."""

    def __init__(self, types: Sequence[int]) -> None:
        super().__init__()
        for number in sorted(types):
            self.add_module(f"type{number}", _TYPES[number]())
        self.size: int = self(torch.zeros(1, 1, PATCH, PATCH)).shape[1]

    def forward(self, patches: Tensor) -> Tensor:
        return torch.cat([part(patches) for part in self.children()], dim=1)

    def fit(self, moments: Moments) -> None:
        """Fit every bank from the moments of whole patches, which hold those of each window in them."""
        for part in self.children():
            part.fit(moments)  # type: ignore[operator]

    def filters(self, device: torch.device) -> Tensor:
        """Return the whole pool as (225, count) filters on the patch."""
        return self(_impulses(device))

"""The PSNR that the peers' authors publish. Whatever shows one marks it as published."""

from lsr_torch.evaluation.names import standard_name

_SETS = ("set5", "set14", "bsd100", "urban100")
# By scale, with a figure or None for each of _SETS.
_PEERS: dict[int, dict[str, tuple[float | None, ...]]] = {
    2: {
        "SRCNN": (36.66, 32.42, 31.36, 29.50),
        "FSRCNN": (37.00, 32.63, 31.53, 29.88),
        "SESR-M3": (37.21, None, None, 29.92),
        "SESR-M5": (37.39, 32.84, None, 30.33),
        "SESR-M11": (37.58, None, None, 30.72),
        "VDSR": (37.53, 33.03, 31.90, 30.76),
    },
    3: {"SRCNN": (32.75, 29.28, 28.41, 26.24), "VDSR": (33.66, 29.77, 28.82, 27.14)},
    4: {
        "SRCNN": (30.48, 27.49, 26.90, 24.52),
        "FSRCNN": (30.70, 27.59, 26.96, 24.60),
        "VDSR": (31.35, 28.01, 27.29, 25.18),
    },
}


def peer_psnr(set_name: str, scale: int) -> dict[str, float]:
    """The PSNR of each peer that has published one for the set of this name."""
    by_peer = {peer: dict(zip(_SETS, row, strict=True)) for peer, row in _PEERS.get(scale, {}).items()}
    return {peer: psnr for peer, row in by_peer.items() if (psnr := row.get(standard_name(set_name)))}

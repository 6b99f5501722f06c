"""Figures that others have published. Whatever shows one marks it as published."""

from lsr_torch.evaluation.protocol import Score

_SETS = ("set5", "set14", "bsd100", "urban100")
_OTHER_NAMES = {"b100": "bsd100", "bsds100": "bsd100"}

# PSNR on _SETS, by scale.
_PEERS: dict[int, dict[str, tuple[float | None, ...]]] = {
    2: {
        "SRCNN": (36.66, 32.42, 31.36, 29.50),
        "FSRCNN": (37.00, 32.63, 31.53, 29.88),
        "SESR-M5": (37.39, 32.84, None, 30.33),
    },
    3: {"SRCNN": (32.75, 29.28, 28.41, 26.24)},
    4: {"SRCNN": (30.48, 27.49, 26.90, 24.52), "FSRCNN": (30.70, 27.59, 26.96, 24.60)},
}

# The LSR paper's tables at x2, with one score for each of its columns.
_PAPER_TABLES = {
    "types": {
        "set5": [(35.24, 0.9523), (36.12, 0.9576), (36.16, 0.9578), (36.11, 0.9573), (36.26, 0.9583), (36.34, 0.9586)],
        "set14": [(31.32, 0.9074), (31.94, 0.9133), (31.96, 0.9134), (31.91, 0.9130), (32.04, 0.9141), (32.11, 0.9147)],
    },
    "fusion": {
        "set5": [(36.33, 0.9588), (36.49, 0.9592), (36.57, 0.9595), (36.60, 0.9597)],
        "set14": [(32.12, 0.9150), (32.25, 0.9156), (32.30, 0.9159), (32.32, 0.9161)],
    },
}


def _known_name(set_name: str) -> str:
    name = set_name.rpartition("/")[2].lower()
    return _OTHER_NAMES.get(name, name)


def peer_psnr(set_name: str, scale: int) -> dict[str, float]:
    """The PSNR of each peer that has published one for the set of this name."""
    by_peer = {peer: dict(zip(_SETS, row, strict=True)) for peer, row in _PEERS.get(scale, {}).items()}
    return {peer: psnr for peer, row in by_peer.items() if (psnr := row.get(_known_name(set_name)))}


def paper_score(table: str, column: int, set_name: str) -> Score | None:
    scores = _PAPER_TABLES[table].get(_known_name(set_name))
    return Score(*scores[column]) if scores else None

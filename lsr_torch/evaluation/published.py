"""Every published score that the project quotes. Whatever shows one marks it as published.

The docs' tables are tested against these, and docs/reference/models.md cites the papers.
"""

from lsr_torch.evaluation.names import standard_name
from lsr_torch.evaluation.protocol import Score

_SETS = ("set5", "set14", "bsd100", "urban100")
# By scale, with a figure or None for each of _SETS. Those of ECBSR and ETDS are for RGB networks, from Table 2 of
# Chao et al., "Equivalent Transformation and Dual Stream Network Construction for Mobile Image Super-Resolution".
_PEERS: dict[int, dict[str, tuple[float | None, ...]]] = {
    2: {
        "SRCNN": (36.66, 32.42, 31.36, 29.50),
        "FSRCNN": (37.00, 32.63, 31.53, 29.88),
        "SESR-M3": (37.21, None, None, 29.92),
        "SESR-M5": (37.39, 32.84, None, 30.33),
        "SESR-M11": (37.58, None, None, 30.72),
        "SESR-XL": (37.77, None, None, 31.16),
        "VDSR": (37.53, 33.03, 31.90, 30.76),
        "ECBSR-M4C16": (37.18, 32.79, 31.61, 30.18),
        "ECBSR-M4C32": (37.39, 33.03, 31.79, 30.69),
        "ECBSR-M6C40": (37.61, 33.18, 31.94, 31.09),
        "ETDS-M": (37.54, 33.09, 31.86, 30.87),
        "ETDS-L": (37.64, 33.24, 31.98, 31.22),
    },
    3: {
        "SRCNN": (32.75, 29.28, 28.41, 26.24),
        "VDSR": (33.66, 29.77, 28.82, 27.14),
        "ECBSR-M4C16": (33.07, 29.53, 28.57, 26.61),
        "ECBSR-M4C32": (33.56, 29.78, 28.73, 26.98),
        "ECBSR-M6C40": (33.67, 29.92, 28.85, 27.36),
        "ETDS-M": (33.65, 29.86, 28.78, 27.12),
        "ETDS-L": (33.88, 30.00, 28.90, 27.45),
    },
    4: {
        "SRCNN": (30.48, 27.49, 26.90, 24.52),
        "FSRCNN": (30.70, 27.59, 26.96, 24.60),
        "VDSR": (31.35, 28.01, 27.29, 25.18),
        "ECBSR-M4C16": (30.87, 27.80, 27.06, 24.75),
        "ECBSR-M4C32": (31.24, 28.04, 27.21, 25.07),
        "ECBSR-M6C40": (31.41, 28.20, 27.33, 25.37),
        "ETDS-M": (31.41, 28.13, 27.27, 25.20),
        "ETDS-L": (31.69, 28.31, 27.37, 25.47),
    },
}
# The LSR paper's two models at x2, with a figure for each of _SETS.
_PAPER_MODELS = {"LSR V1": (36.57, 32.30, 31.37, 29.51), "LSR V2": (36.50, 32.23, 31.32, 29.42)}
# The LSR paper's ablation tables at x2, with one score for each of its columns.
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


def peer_psnr(set_name: str, scale: int) -> dict[str, float]:
    """The PSNR of each peer that has published one for the set of this name."""
    by_peer = {peer: dict(zip(_SETS, row, strict=True)) for peer, row in _PEERS.get(scale, {}).items()}
    return {peer: psnr for peer, row in by_peer.items() if (psnr := row.get(standard_name(set_name)))}


def paper_psnr(set_name: str) -> dict[str, float]:
    """The PSNR at x2 of each of the LSR paper's models, if it gives them for the set of this name."""
    name = standard_name(set_name)
    return {model: row[_SETS.index(name)] for model, row in _PAPER_MODELS.items() if name in _SETS}


def paper_score(table: str, column: int, set_name: str) -> Score | None:
    """The score in one column of the LSR paper's table "types" or "fusion", if it has the set of this name."""
    scores = _PAPER_TABLES[table].get(standard_name(set_name))
    return Score(*scores[column]) if scores else None

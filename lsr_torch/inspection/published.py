"""The scores that the LSR paper publishes. Whatever shows one marks it as published."""

from lsr_torch.evaluation.names import standard_name
from lsr_torch.evaluation.protocol import Score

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


def paper_score(table: str, column: int, set_name: str) -> Score | None:
    scores = _PAPER_TABLES[table].get(standard_name(set_name))
    return Score(*scores[column]) if scores else None

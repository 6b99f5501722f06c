"""Naming the points of a plot, each on the side where it hides least."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.text import Annotation
from matplotlib.transforms import Bbox

# Steps right and up, the best first.
_SIDES = ((1, -1), (-1, 1), (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1))
_GAP = 8  # In points, which clears a marker.
_MARKER_RADIUS = 6  # In pixels.


def _move(label: Annotation, side: tuple[int, int]) -> Bbox:
    right, up = side
    gap = _GAP * (0.6 if right and up else 1)
    label.xyann = (right * gap, up * gap)
    label.set(ha=("center", "left", "right")[right], va=("center", "bottom", "top")[up])
    return label.get_window_extent()


def place_labels(axes: Axes, labels: Iterable[Annotation]) -> None:
    """Move labels that are offset in points from their data. Call it last, once the axes have their size."""
    axes.figure.draw_without_rendering()  # type: ignore[union-attr]
    paths = [(line, line.get_transform().transform_path(line.get_path())) for line in axes.lines]
    curves = [path for line, path in paths if line.get_linestyle() != "None"]
    points = np.concatenate([np.asarray(path.vertices) for _, path in paths] or [np.empty((0, 2))])
    taken = [Bbox.from_bounds(x, y, 0, 0).padded(_MARKER_RADIUS) for x, y in points]

    def hidden(box: Bbox) -> int:
        outside = box.x0 < axes.bbox.x0 or box.x1 > axes.bbox.x1
        crossed = sum(curve.intersects_bbox(box, filled=False) for curve in curves)
        return 2 * box.count_overlaps(taken) + crossed + outside

    for label in labels:
        costs = {side: hidden(_move(label, side)) for side in _SIDES}
        taken.append(_move(label, min(costs, key=costs.__getitem__)))

"""This module places a legend where it hides no data, even in a picture as narrow as a column.

The *frame* is the plotting area of the Matplotlib axes. A legend's *keys* are the sample lines and
patches beside its labels.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.legend import Legend

# A frame with a side shorter than this many inches is a journal's column, or a panel of a figure.
_NARROW = 3.2
# A legend above the frame has at most this many columns.
_MOST_COLUMNS = 4
# A band may reach this far into a legend, as a share of its height, without touching its text.
_MARGIN = 0.1
_COMPACT: dict[str, Any] = {
    "fontsize": "small",
    "handlelength": 1.5,
    "handletextpad": 0.5,
    "labelspacing": 0.25,
    "columnspacing": 1.0,
    "borderpad": 0.2,
    "borderaxespad": 0.3,
}


def is_narrow(ax: "Axes", side: Literal["x", "y"] = "x") -> bool:
    """Say whether one side of the frame is too short for the usual ticks and legend."""
    pixels = ax.bbox.width if side == "x" else ax.bbox.height
    return bool(pixels / ax.figure.dpi < _NARROW)


def legend_clear_of_data(ax: "Axes", keys: Sequence["Artist"], labels: Sequence[str]) -> None:
    """Put the legend inside the frame or, if a narrow frame has no room for it, above.

    It measures the picture, so everything else must have been drawn.
    """
    if not is_narrow(ax):
        ax.legend(keys, labels, frameon=False)
        return
    legend = ax.legend(keys, labels, frameon=False, **_COMPACT)
    _lay_out_without(ax, legend)
    if _hides_data(ax, legend):
        legend_above(ax, keys, labels)


def legend_above(ax: "Axes", keys: Sequence["Artist"], labels: Sequence[str]) -> None:
    """Put the legend above the frame, in as many columns as fit its width."""
    style = _COMPACT if is_narrow(ax) else {}
    for n_columns in range(min(len(keys), _MOST_COLUMNS), 0, -1):
        legend = ax.legend(
            keys,
            labels,
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            ncols=n_columns,
            frameon=False,
            **style,
        )
        if legend.get_window_extent().width <= ax.bbox.width:
            return


def _lay_out_without(ax: "Axes", legend: "Legend") -> None:
    """Give the frame the size that it will have in the finished figure, apart from its legend."""
    figure = ax.get_figure(root=True)
    engine = None if figure is None else figure.get_layout_engine()
    if figure is None or engine is None:
        return
    legend.set_in_layout(False)
    engine.execute(figure)
    legend.set_in_layout(True)


def _hides_data(ax: "Axes", legend: "Legend") -> bool:
    """Say whether the legend covers a line, a band or a bar, or does not fit in the frame."""
    from matplotlib.collections import PolyCollection

    box = legend.get_window_extent()
    if box.width > ax.bbox.width or box.height > ax.bbox.height:
        return True
    paths = (line.get_transform().transform_path(line.get_path()) for line in ax.lines)
    crosses_line = any(path.intersects_bbox(box, filled=False) for path in paths)
    covers_band = any(
        ax.transData.transform_path(outline).intersects_bbox(box.padded(-_MARGIN * box.height))
        for band in ax.collections
        if isinstance(band, PolyCollection)
        for outline in band.get_paths()
    )
    return (
        crosses_line
        or covers_band
        or any(bar.get_window_extent().overlaps(box) for bar in ax.patches)
    )

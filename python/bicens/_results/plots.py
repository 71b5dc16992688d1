"""All plots share these colours, axes and labels. matplotlib is imported only on first use."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from bicens._errors import DataError, missing_extra

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

# These colours are from Okabe and Ito's palette, which stays distinct under colour blindness.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
VERMILION = "#D55E00"
PALETTE = (BLUE, ORANGE, GREEN, VERMILION, "#CC79A7", "#56B4E9")
GREY = "#666666"
_DASHES = ("-", "--", "-.", ":")
# Beyond this many curves, two would have the same colour and dashes.
MOST_CURVES = len(PALETTE) * len(_DASHES)
# With these options, a legend leaves room for the data in a figure as wide as a journal's column.
COMPACT_LEGEND: dict[str, Any] = {
    "frameon": False,
    "fontsize": "small",
    "handlelength": 1.5,
    "handletextpad": 0.5,
    "labelspacing": 0.25,
}
# This many characters of a legend fit across a figure as wide as a journal's column.
_LEGEND_WIDTH = 50
# The sample of line or marker beside each label of a legend is as wide as this many characters.
_KEY_WIDTH = 5


def axes_or_new(ax: "Axes | None") -> "Axes":
    """Return the axes that the user gave, or else those of a new figure."""
    if ax is not None:
        if not hasattr(ax, "get_figure"):
            raise DataError(
                f"The first argument of plot is a matplotlib Axes, not {ax!r}. "
                "Name the other options, as in kind='survival'."
            )
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise missing_extra("Plotting", "matplotlib", "plot") from error
    _, new_axes = pyplot.subplots(layout="constrained")
    return new_axes


def line_style(place: int) -> tuple[str, str]:
    """Return the colour and dashes of the curve at this place in a plot, counting from 0.

    The dashes change each time that the colours have all been used.
    """
    cycle, colour = divmod(place, len(PALETTE))
    return PALETTE[colour], _DASHES[cycle % len(_DASHES)]


def legend_above(ax: "Axes", keys: Sequence["Artist"], labels: Sequence[str]) -> None:
    """Put a compact legend above the axes, where it hides nothing.

    It ends at their right edge, so that it can extend over the labels on their left.
    """
    n_columns = max(_LEGEND_WIDTH // (max(map(len, labels)) + _KEY_WIDTH), 1)
    ax.legend(
        keys,
        labels,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=n_columns,
        borderaxespad=0,
        columnspacing=1,
        **COMPACT_LEGEND,
    )


class _UnderscoredLabel(str):
    """Legends list a label of this class although it begins with an underscore.

    matplotlib leaves out an artist if `label.startswith("_")`, and has no escape for that. A
    character put in front would change the text, and some fonts lack the invisible ones.
    """

    __slots__ = ()

    def __str__(self) -> str:
        """Return the label itself and not a plain string, since an artist keeps `str(label)`."""
        return self

    def startswith(self, prefix: str | tuple[str, ...], *span: Any) -> bool:
        """Answer as a string would, but deny that the label begins with an underscore."""
        return prefix != "_" and super().startswith(prefix, *span)


def literal_label(text: str) -> str:
    """Return users' text so that matplotlib neither reads it as mathematics nor hides it."""
    escaped = text.replace("$", r"\$")
    return _UnderscoredLabel(escaped) if escaped.startswith("_") else escaped

"""What every plot needs. matplotlib is imported on first use."""

from typing import TYPE_CHECKING

from bicens._errors import DataError, missing_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which stays distinct under colour blindness.
BLUE, ORANGE, GREEN, VERMILION = "#0072B2", "#E69F00", "#009E73", "#D55E00"
PALETTE = (BLUE, ORANGE, GREEN, VERMILION, "#CC79A7", "#56B4E9")
GREY = "#666666"
_DASHES = ("-", "--", "-.", ":")
MOST_CURVES = len(PALETTE) * len(_DASHES)


def axes_or_new(ax: "Axes | None") -> "Axes":
    """The axes that the user gave, or those of a new figure."""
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
    return pyplot.subplots(layout="constrained")[1]


def line_style(place: int) -> tuple[str, str]:
    """The colour and dashes of the curve that is drawn after so many others."""
    turn, colour = divmod(place, len(PALETTE))
    return PALETTE[colour], _DASHES[turn % len(_DASHES)]


def plain(text: str) -> str:
    """Users' text, escaped so that matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")

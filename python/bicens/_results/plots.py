"""What every plot needs. matplotlib is imported on first use."""

from typing import TYPE_CHECKING, Any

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


class _Listed(str):
    """A label that legends list although it begins with an underscore.

    matplotlib leaves out an artist if `label.startswith("_")`, and has no escape for that. A
    character put in front would change the text, and some fonts lack the invisible ones.
    """

    __slots__ = ()

    def __str__(self) -> str:
        # An artist keeps `str(label)`.
        return self

    def startswith(self, prefix: str | tuple[str, ...], *span: Any) -> bool:
        return prefix != "_" and super().startswith(prefix, *span)


def plain(text: str) -> str:
    """Return users' text so that matplotlib neither reads it as mathematics nor hides it."""
    escaped = text.replace("$", r"\$")
    return _Listed(escaped) if escaped.startswith("_") else escaped

"""Axes, and pictures of two-dimensional arrays."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypedDict

import numpy as np
from matplotlib.axes import Axes
from matplotlib.image import AxesImage
from numpy.typing import NDArray

from .._base.arrays import Array
from ..space.grid import Grid
from .colours import colour_bar

NAMES = "xyz"
MAX_PIXELS = 2048  # per side of a picture; more would not show

Panels = Axes | Sequence[Axes] | NDArray[np.object_] | None  # where a plot of several panels goes


def axes(ax: Axes | None, size: tuple[float, float] = (6.0, 4.2)) -> Axes:
    """Return `ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.figure(figsize=size, layout="constrained").add_subplot()


def several_axes(ax: Panels, count: int, columns: int, size: tuple[float, float]) -> list[Axes]:
    """Return `count` axes: those given, parts of the one given, or new ones of this `size` each."""
    if not (ax is None or isinstance(ax, Axes)):
        given = list(np.asarray(ax).flat)
        if len(given) != count:
            raise ValueError(f"ax must be one axes or {count} of them, got {len(given)}")
        return given
    rows = -(-count // columns)
    ax = axes(ax, (columns * size[0], rows * size[1]))
    if count == 1:
        return [ax]
    if (place := ax.get_subplotspec()) is None:
        raise ValueError(f"ax cannot be divided into {count} panels; pass a list of {count} axes")
    cells = place.subgridspec(rows, columns)
    ax.set_subplotspec(cells[0])
    return [ax, *(ax.figure.add_subplot(cells[i]) for i in range(1, count))]


def literal(text: str) -> str:
    """Return a label that Matplotlib shows as it is written."""
    # Dollar signs would enclose a formula, and a legend leaves out what begins with an underscore.
    return "\N{ZERO WIDTH SPACE}" * text.startswith("_") + text.replace("$", r"\$")


def field_names(count: int) -> list[str]:
    """Return the labels of one field, or of coupled ones."""
    return ["u"] if count == 1 else [f"u[{i}]" for i in range(count)]


class Frame(TypedDict):
    """The limits and labels of the axes around a picture."""

    xlim: tuple[float, float]
    ylim: tuple[float, float]
    xlabel: str
    ylabel: str


class Plane(NamedTuple):
    """A two-dimensional array, masked off the region, with the grid's axes that it spans."""

    values: np.ma.MaskedArray[tuple[int, ...], np.dtype[np.float64]]
    grid: Grid
    spans: list[int]
    place: str  # where it cuts a 3-D grid, in words

    @classmethod
    def of(cls, grid: Grid, u: Array, normal: int = 2, node: int | None = None) -> "Plane":
        """Return a 2-D field, or a 3-D one's plane across `normal`, by default the middle one."""
        index: list[int | slice] = [slice(None, None, -(-n // MAX_PIXELS)) for n in grid.shape]
        place = ""
        if grid.ndim == 3:
            index[normal] = grid.shape[normal] // 2 if node is None else node
            place = f"{NAMES[normal]} = {grid.axes[normal][index[normal]]:.3g}"
        outside = False if grid.inside is None else ~grid.inside[tuple(index)]
        values = np.ma.masked_where(outside, np.asarray(u[tuple(index)]))
        return cls(values, grid, [a for a in range(grid.ndim) if a != normal], place)

    def title(self, text: str) -> str:
        """Return `text`, followed by the place of the cut."""
        return ", ".join(filter(None, (text, self.place)))

    def layout(self, orientation: str) -> tuple[Array, Frame]:
        """Return the rows of the picture, and the limits and labels of axes that fit it."""
        if orientation not in ("image", "cartesian"):
            raise ValueError(f'orientation must be "image" or "cartesian", got {orientation!r}')
        sides = []
        for axis, n in zip(self.spans, self.values.shape, strict=True):
            low, high = self.grid.bounds[axis]
            half = (high - low) / (2 * n - 2)
            sides.append(((low - half, high + half), NAMES[axis]))
        image = orientation == "image"
        (across, xlabel), (up, ylabel) = sides[::-1] if image else sides
        frame = Frame(xlim=across, ylim=up[::-1] if image else up, xlabel=xlabel, ylabel=ylabel)
        return self.values if image else self.values.T, frame


def _origin(orientation: str) -> Literal["upper", "lower"]:
    return "upper" if orientation == "image" else "lower"


def picture(
    ax: Axes, plane: Plane, orientation: str, name: str | None, **options: Any
) -> AxesImage:
    """Draw a plane, with a colour bar if it has a `name`, and return the image."""
    rows, frame = plane.layout(orientation)
    extent = (*frame["xlim"], *frame["ylim"])
    image = ax.imshow(rows, origin=_origin(orientation), extent=extent, **options)
    ax.set(xlabel=frame["xlabel"], ylabel=frame["ylabel"])
    if name is not None:
        colour_bar(ax, image, name)
    return image


def montage(
    ax: Axes, panels: Sequence[tuple[str, Plane]], orientation: str, name: str, **options: Any
) -> None:
    """Draw titled pictures side by side in one axes, each in a frame with its own ticks."""
    layouts = [plane.layout(orientation) for _, plane in panels]
    sizes = np.array([[np.ptp(frame["xlim"]), np.ptp(frame["ylim"])] for _, frame in layouts])
    shared = len({frame["ylabel"] for _, frame in layouts}) == 1
    gap, left = (0.2 if shared else 0.4) * sizes[:, 0].mean(), 0.0
    for (title, plane), (rows, frame), (width, height) in zip(panels, layouts, sizes, strict=True):
        extent = (left, left + width, 0, height)
        image = ax.imshow(rows, origin=_origin(orientation), extent=extent, **options)
        inset = ax.inset_axes((left, 0, width, height), transform=ax.transData, facecolor="none")
        inset.set(title=plane.title(title), **frame)
        if shared and left:
            inset.set_ylabel("")
            inset.tick_params(labelleft=False)
        left += width + gap
    ax.set(xlim=(0, left - gap), ylim=(0, sizes[:, 1].max()))
    ax.set_axis_off()
    colour_bar(ax, image, name)

"""Colour scales. A field that changes sign gets a diverging one, with white at zero."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import TwoSlopeNorm
from matplotlib.ticker import FuncFormatter, MaxNLocator

from .._base.arrays import Array

# A lesser extreme below this share of the greater one is put down to the solver's error.
SIGN_CHANGE = 1e-4

_TWO_SIDED = {"BrBG", "PRGn", "PiYG", "PuOr", "RdBu", "RdGy", "RdYlBu", "RdYlGn", "Spectral"}
_TWO_SIDED |= {"berlin", "bwr", "coolwarm", "managua", "seismic", "vanimo"}


def colouring(arrays: Sequence[Array], options: Mapping[str, object]) -> dict[str, Any]:
    """Complete a user's `options` to one colour scale for all of `arrays`.

    Each sign gets half of a diverging scale, so that a small negative part can be seen. Limits
    or a norm that the user gave are kept, and so is the linear scale of a one-sided colour map.
    """
    options = {name: value for name, value in options.items() if value is not None}
    if "norm" in options:
        return options
    low, high = min(float(a.min()) for a in arrays), max(float(a.max()) for a in arrays)
    cmap = options.get("cmap", "RdBu_r")
    two_sided = str(getattr(cmap, "name", cmap)).removesuffix("_r") in _TWO_SIDED
    changes_sign = min(-low, high) > SIGN_CHANGE * max(-low, high)
    if changes_sign and two_sided and not options.keys() & {"vmin", "vmax", "clim"}:
        return options | {"cmap": cmap, "norm": TwoSlopeNorm(0.0, low, high)}
    return {"vmin": low, "vmax": high} | options


def colour_bar(ax: Axes, image: ScalarMappable, label: str) -> None:
    """Add a colour bar as tall as the axes."""
    width = 0.035 if ax.axison else 0.015
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1 + width, 0, width, 1)), label=label)
    if isinstance(norm := image.norm, TwoSlopeNorm):  # each half needs ticks of its own
        low, centre, high = (float(x or 0.0) for x in (norm.vmin, norm.vcenter, norm.vmax))
        halves = [(low, centre), (centre, high)]
        locator = MaxNLocator(4, steps=[1, 2, 5, 10])
        ticks = [t for a, b in halves for t in locator.tick_values(a, b) if a <= t <= b]
        bar.set_ticks(sorted(set(ticks)))
        bar.formatter = FuncFormatter(lambda t, _: f"{t:.3g}".replace("-", "−"))

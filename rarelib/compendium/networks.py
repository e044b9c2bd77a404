"""A drawing of a reinsurance network, made from the model object."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch

from rarelib.compendium.style import COLOURS
from rarelib.core.kernels import Floats

if TYPE_CHECKING:
    from rarelib.models.reinsurance_network import ReinsuranceNetwork

RADIUS = 15  # of a company, in points


def draw_network(axes: Axes, model: "ReinsuranceNetwork", claims: Any = None) -> pd.DataFrame:
    """Draw the companies and their contracts, and return the arrows as a table.

    An arrow carries its share, and a company its (reserve) or (reserve, deductible). Given one
    period's `claims`, an arrow carries its amount, and a company its [claims] and (what it holds).
    """
    insurers, reinsurers = model.cession.shape
    if claims is None:
        ceded = model.cession
        passed = model.retrocession - np.diag(np.diag(model.retrocession))
        notes = [
            _listed([reserve, *np.unique(model.deductibles[i, ceded[i] > 0])])
            for i, reserve in enumerate(model.insurer_reserves)
        ] + [_listed([reserve]) for reserve in model.reinsurer_reserves]
    else:
        retained, ceded, passed, held = model.flows(claims)
        notes = [
            f"[{sum(x):g}] {_listed([kept])}" for x, kept in zip(claims, retained, strict=True)
        ]
        notes += [_listed([amount]) for amount in held]
    names = [f"I{i + 1}" for i in range(insurers)] + [f"R{s + 1}" for s in range(reinsurers)]
    places = _places(insurers, reinsurers)

    for k, (name, note, (x, y)) in enumerate(zip(names, notes, places, strict=True)):
        colour, marker = (COLOURS[0], "o") if k < insurers else (COLOURS[1], "s")
        axes.scatter(x, y, s=(1.8 * RADIUS) ** 2, marker=marker, color=colour, zorder=3)
        axes.text(x, y, name, color="white", weight="bold", ha="center", va="center")
        # Below a reinsurer at the rim of the bowl, the note moves outwards to clear the curves.
        aside = 12 * np.sign(x) * (k >= insurers and reinsurers > 2)
        above = (RADIUS + 10) * (1 if y > 0.1 else -1)
        offset: Any = {"xytext": (aside, above), "textcoords": "offset points"}
        axes.annotate(note, (x, y), ha="center", va="center", **offset)

    arrows = []
    for start, s in np.argwhere((amounts := np.vstack([ceded, passed])) > 0):
        tail, head, retroceded = places[start], places[insurers + s], start >= insurers
        bend = 0.25 if retroceded else 0.0
        colour = COLOURS[int(retroceded)]
        style: Any = {"arrowstyle": "-|>", "mutation_scale": 13, "color": colour}
        gaps = {"shrinkA": RADIUS + 2, "shrinkB": RADIUS + 3}
        curve = f"arc3,rad={bend}"
        axes.add_patch(FancyArrowPatch(tail, head, connectionstyle=curve, **style | gaps))
        # Labels of straight arrows sit near the tail, clear of the crossings.
        along = 0.5 if retroceded or reinsurers == 1 else 0.27
        step = head - tail
        x, y = tail + along * step + bend / 2 * np.array([step[1], -step[0]])
        box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        label = f"{amounts[start, s]:.3g}"
        axes.text(x, y, label, color=colour, ha="center", va="center", size=9, bbox=box)
        arrows.append((names[start], names[insurers + s], amounts[start, s]))

    low, high = places.min(axis=0) - 0.45, places.max(axis=0) + 0.45
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    axes.set_axis_off()
    columns = ["from", "to", "share" if claims is None else "amount"]
    return pd.DataFrame(arrows, columns=columns).set_index("from")


def _places(insurers: int, reinsurers: int) -> Floats:
    """A star around a single reinsurer; otherwise a row of insurers above a bowl of reinsurers."""
    if reinsurers == 1:
        angles = np.pi / 2 - 2 * np.pi * np.arange(insurers) / insurers
        return np.vstack([np.column_stack([np.cos(angles), np.sin(angles)]), [0, 0]])
    half = max(insurers - 1, reinsurers - 1, 1.6) / 2
    top = np.column_stack([np.linspace(-half, half, insurers), np.full(insurers, 1.3)])
    across = np.linspace(-1, 1, reinsurers)
    bottom = np.column_stack([max(0.8, 0.75 * half) * across, 0.9 * (across**2 - 1)])
    return np.vstack([top, bottom])


def _listed(numbers: list[float]) -> str:
    return f"({', '.join(f'{number:g}' for number in numbers)})"

"""A sphere several times wider than the target, for shapes that no layer can flatten.

The projection magnifies a step more the farther out it is taken. That is what crosses a heavy
tail, but a tail that is long and *narrow*, as in a banana or a hierarchical model, needs small
steps, and chains stick in it. Near the South Pole of a wide sphere all steps are alike.
"""

from typing import Any

import numpy as np

from stereojax.core.pytree import cast
from stereojax.geometry.projection import Projection


def widen(fitted: Projection, width: Any) -> Projection:
    """``fitted`` with its equator ``width`` times as far out; at a width of 1, itself."""
    if width == 1:
        return fitted
    radial = fitted.radial
    radius: Any = fitted.radius
    wide = fitted.replace(radius=radius * width)
    if radial is not None:
        # The last slope stays, which keeps the density on the sphere bounded. So do the northern
        # ones that are under 1, which keep proposals out of a light tail's absurd places.
        kept = np.where(radial.knots > 0, np.minimum(radial.slopes, 1), 1)
        slopes = np.concatenate([kept[:-1], radial.slopes[-1:]])
        median_radius = radius * np.exp(radial.forward(0.0))
        wide = fitted.replace(radius=median_radius * width, radial=radial.replace(slopes=slopes))
    return cast(wide, radius.dtype)

"""From an optimiser to the derivatives that it determines, by name."""

from contextlib import suppress
from typing import Any

import numpy as np

from ddot_model.errors import Unavailable
from ddot_model.problem import Problem
from ddot_model.values import Floats
from formulations.core.transport import Transport
from formulations.results.grid_transport import GridTransport
from formulations.results.sensitivities.model import Model, NoDerivative
from formulations.results.sensitivities.off_grid import off_grid
from formulations.results.sensitivities.slopes import SMALL, Columns
from formulations.results.soft_transport import SoftTransport

#: A derivative is given if its doubt is at most this share of the size of its terms.
_DOUBT = 1e-2
#: With an entropy every move carries mass, and more than these take too long to list.
_MOST_SOFT_MOVES = 200_000


def sensitivities(problem: Problem, transport: Transport | None, gap: float) -> dict[str, Any]:
    """As `Solution.sensitivities` describes them. `gap` is how far off the value may be."""
    columns = Columns(problem, 0.0)
    found = np.full(len(columns), np.nan)
    if transport is not None:
        with np.errstate(all="ignore"), suppress(NoDerivative, Unavailable):
            found = _derivatives(Model(problem, columns), transport, gap)
            again = np.isnan(found) & (np.abs(columns.values) < SMALL) & (columns.values != 0)
            if again.any():
                model = Model(problem, Columns(problem, 1.0))
                found[again] = _derivatives(model, transport, gap)[again]
    named = {}
    for name, given in problem.parameters.items():
        own = tuple(
            None if np.isnan(each) else float(each) + 0.0 for each in found[columns.of(name)]
        )
        named[name] = own if isinstance(given, tuple) else own[0]
    return named


def _derivatives(model: Model, transport: Transport, gap: float) -> Floats:
    if model.barred.all():
        raise NoDerivative
    if isinstance(transport, SoftTransport) and transport.instance.graph.size <= _MOST_SOFT_MOVES:
        transport = transport.listed
    if isinstance(transport, GridTransport):
        from formulations.results.sensitivities.on_grid import on_grid

        mean = on_grid(model, transport, gap)
    else:
        mean = off_grid(model, transport)
    return np.where(~model.barred & (mean.doubts <= _DOUBT * mean.sizes), mean.values, np.nan)

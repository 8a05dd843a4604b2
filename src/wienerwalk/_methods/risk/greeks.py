"""The result that `greeks` returns."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._base import checks
from ..._base.clocks import Clock
from ..._base.displays import as_html, as_text
from ..._base.results import Estimate, Result, Text, axes_of, table_of_figures
from ..presentation import Presentation
from .reports import NoSuchFigure, Report
from .tables import table_of


class ByParameter(Mapping[str, Estimate]):
    """The derivative in each numeric argument of the model, by its name."""

    def __init__(self, report: Report, shown: Presentation) -> None:
        self._report, self._shown = report, shown

    def __getitem__(self, name: str) -> Estimate:
        if name not in self:
            names = ", ".join(self)
            raise KeyError(f"{name!r} is no numeric argument of this model, which has {names}.")
        return self._shown.by_parameter(name, self._report.by_parameter(name))

    def __contains__(self, name: object) -> bool:
        return name in self._report.names

    def __iter__(self) -> Iterator[str]:
        return iter(self._report.names)

    def __len__(self) -> int:
        return len(self._report.names)

    def __repr__(self) -> str:
        return f"<derivatives in {', '.join(self)}>"


@dataclass(frozen=True, eq=False, repr=False)
class Greeks(Result):
    """A `price` and its sensitivities. Each is an `Estimate`, per unit of what moves: a vega of 38
    is 0.38 for one point of vol. A list of payoffs adds a first axis to all of them.

    Gamma, theta and whatever an adjoint cannot reach are worked out when they are first read. That
    does not change what they are. Printing the result shows a table.
    """

    price: Estimate
    clock: Clock
    _report: Report = field(compare=False)
    _shown: Presentation = field(compare=False)

    @property
    def delta(self) -> Estimate:
        """∂V/∂S, in the model's `spot` or `start`: a vector if there are several assets. What the
        contract has already fixed stays as it is."""
        return self._shown.figure(self._report.delta())

    @property
    def gamma(self) -> Estimate:
        """∂²V/∂S²: a matrix if there are several assets."""
        return self._shown.figure(self._report.gamma())

    @property
    def theta(self) -> Estimate:
        """The change in a year, as today moves and neither the spot nor any date does. A cash flow
        that is due just now is left out."""
        return self._shown.figure(self._report.theta())

    @property
    def vega(self) -> Estimate:
        """For a parallel shift of `vol`: one for each asset."""
        return self._shown.figure(self._report.parallel("vol"))

    @property
    def rho(self) -> Estimate:
        """For a parallel shift of `rate`. The model's own `rho` is in `by_parameter`."""
        return self._shown.figure(self._report.parallel("rate"))

    @property
    def by_parameter(self) -> Mapping[str, Estimate]:
        """For each numeric argument of the model, in the shape that the model holds it in.

        A `Curve` or a `Surface` has one for each of its values. A `correlation` has a symmetric
        matrix, for a move of both entries of a pair. `Dividends` come as "dividend.cash",
        "dividend.fraction" and "dividend.continuous". If the assets' tables differ in shape, their
        values follow each other along one axis.
        """
        return ByParameter(self._report, self._shown)

    def explain(self) -> str:
        """Return how each Greek was found. It first works out those that printing would show."""
        self._members()
        return Text("\n".join(self._report.account() + self._shown.lines()))

    def to_frame(self) -> Any:
        """A pandas table of what printing shows, by figure and then by any payoff and asset.

        Gamma has its diagonal here. Each estimate has a table of its own too.
        """
        figures = {name: self._shown.figure(x) for name, x in self._members().items()}
        if self._shown.asset and (gamma := figures.get("gamma")):
            value, stderr = (np.diagonal(x, 0, -2, -1) for x in (gamma.value, gamma.stderr))
            axes = axes_of(gamma)[:-1]
            figures["gamma"] = checks.changed(gamma, value=value, stderr=stderr, _axes=axes)
        return table_of_figures(figures)

    def __getstate__(self) -> dict[str, Any]:
        self._report.release()
        return dict(vars(self))

    def _members(self) -> dict[str, Estimate]:
        """Return the estimates that a printed table shows, working out any that are missing."""
        estimates = {"price": self.price}
        for name, member in self._report.headline().items():
            with suppress(NoSuchFigure):
                estimates[name] = member()
        return estimates

    def __repr__(self) -> str:
        return as_text(table_of(self._members(), self._report, self._shown.names))

    def _repr_html_(self) -> str:
        return as_html(table_of(self._members(), self._report, self._shown.names))

"""From the figures of a row to a probability or a law, with its uncertainty."""

import math
from fractions import Fraction
from typing import NamedTuple

from rarejax.core.errors import ModelError
from rarejax.io.entries import ProbabilityOrLaw, Quantity
from rarejax.io.tables import laws, uncertainty
from rarejax.io.tables.conversion import Conversion, Figure
from rarejax.io.tables.row_meaning import Meaning, meaning_of
from rarejax.io.tables.sheets import Cell
from rarejax.system.open_psa_formulas.expression import Expression


class Side(NamedTuple):
    """What a row says of failure, or of repair."""

    data: ProbabilityOrLaw | None = None
    uncertainty: Expression | None = None
    quantity: Quantity | None = None


class RowReader:
    """Reads what the rows of one table say of failure or of repair.

    Attributes:
        remarks: What there is to warn of, with the first cell that it applies to.
    """

    def __init__(self, conversion: Conversion, prefers_lifetime: bool) -> None:
        self.remarks: dict[str, Cell] = {}
        self._conversion = conversion
        self._prefers_lifetime = prefers_lifetime

    def read(
        self,
        name: str | None,
        law_cell: Cell | None,
        figures: dict[str, Figure],
        *,
        is_repair: bool,
        is_tested: bool,
    ) -> Side:
        # Beside a rate and its tests, a probability is only the PFD that someone has worked out.
        meaning = meaning_of(name, frozenset(figures), self._prefers_lifetime or is_tested)
        if is_repair and meaning.probability is not None:
            raise ModelError("A repair time needs a unit of time, or a law.")
        if meaning.probability is not None:
            side = self._probability(meaning, figures)
        elif meaning.lifetime or name is not None:
            if law_cell is not None and meaning.law is not None and not meaning.spread:
                laws.check_is_known(meaning.law, law_cell.text)
            side = self._lifetime(meaning, figures, is_repair)
        else:
            side = Side()

        for field, figure in figures.items():
            if field not in (meaning.probability, *meaning.lifetime, *meaning.spread):
                self._remark_on_unused(figure, meaning, figures)
        if law_cell is not None and not meaning.reads_law:
            self.remarks.setdefault(
                f"The law {law_cell.text!r} is not used. Beside a probability it would be the"
                " uncertainty, and needs a spread such as an error factor.",
                law_cell,
            )
        return side

    def read_tests(self, figures: dict[str, Figure]) -> dict[str, float]:
        """The arguments of `ProofTested` that a row's columns of tests give."""
        arguments = {}
        for field, figure in figures.items():
            value = self._conversion.value(figure, "probability" if field == "coverage" else field)
            if field == "coverage" and not 0 <= value <= 1:
                raise figure.cell.place.error(
                    f"The coverage is {value:g}, outside [0, 1]. For a percentage, add a % sign."
                )
            arguments["interval" if field == "test interval" else field.replace(" ", "_")] = value
        return arguments

    def _remark_on_unused(
        self, figure: Figure, meaning: Meaning, figures: dict[str, Figure]
    ) -> None:
        read = [meaning.probability] if meaning.probability else meaning.lifetime
        instead = " and ".join(repr(figures[field].column.head.text) for field in read)
        where = f"a row has {instead}" if read else "a row has no other data"
        self.remarks.setdefault(
            f"{figure.column.head.text!r} is not used where {where}.", figure.cell
        )

    def _probability(self, meaning: Meaning, figures: dict[str, Figure]) -> Side:
        assert meaning.probability is not None
        figure = figures[meaning.probability]
        heading = figure.column.head.text
        field = meaning.probability
        # Some programs export a 0 in whichever column a row does not use.
        if figure.value == 0 and "rate" in figures and figures["rate"].value > 0:
            raise ModelError(f"The row has a rate, but {heading!r} is 0. Leave one of them empty.")
        if field == "value":
            if meaning.law == "gamma":
                raise ModelError(
                    f"With a gamma law, {heading!r} may be a rate. Say which it is, with"
                    f" column={ {'rate': heading} } or column={ {'probability': heading} }."
                )
            field = "probability"
            if figure.stated is None:
                self.remarks.setdefault(
                    f"{heading!r} is taken to be the probability of failure. Confirm it with"
                    f" column={ {'probability': heading} }, or give it another role.",
                    figure.column.head,
                )

        factor = self._conversion.factor(figure, field)
        stated = float(figure.value) * factor
        if not 0 <= stated <= 1:
            raise figure.cell.place.error(
                f"The {field} is {stated:g}, outside [0, 1]. For a percentage, add a % sign."
            )
        p = self._as_mean(self._conversion.value(figure, field, factor), figure, meaning, figures)
        if p > 1:
            raise ModelError(f"With its error factor, this median has the mean {p:g}, above 1.")
        spread = self._spread(meaning, figures, "probability", factor)
        if field in ("availability", "reliability") and meaning.law == "uniform":
            spread = {end: 1 - value for end, value in spread.items()}
        return Side(p, uncertainty.deviate(meaning.law, p, spread) if spread else None)

    def _lifetime(self, meaning: Meaning, figures: dict[str, Figure], is_repair: bool) -> Side:
        convert = self._conversion
        parameters = {field: convert.value(figures[field], field) for field in meaning.lifetime}
        is_exponential = bool(meaning.spread) or meaning.law in (None, "exponential")
        if not is_exponential or not laws.is_complete(None, parameters):
            return Side(laws.law(meaning.law, parameters, is_repair=is_repair))

        field = "rate" if "rate" in parameters else "mean"
        figure = figures[field]
        parameters[field] = self._as_mean(parameters[field], figure, meaning, figures)
        law = laws.law(None, parameters, is_repair=is_repair)
        factor = convert.factor(figure, field)
        quantity = Quantity(
            _heading_with_unit(figure), 1 if field == "rate" else -1, float(1 / factor)
        )
        spread = self._spread(meaning, figures, field, factor)
        if not spread:
            return Side(law, None, quantity)
        if is_repair:
            raise ModelError("The uncertainty of a repair time is not supported.")
        name = None if meaning.law == "exponential" else meaning.law
        deviate = uncertainty.deviate(name, parameters[field], spread)
        if deviate is not None and field == "mean":
            deviate = uncertainty.reciprocal(deviate)
        return Side(law, deviate, quantity)

    def _as_mean(
        self, value: float, figure: Figure, meaning: Meaning, figures: dict[str, Figure]
    ) -> float:
        """A point value as a mean, which it is already unless its heading says "median"."""
        if figure.column.word != "median" or "error factor" not in meaning.spread:
            return value
        return value * uncertainty.mean_over_median(float(figures["error factor"].value))

    def _spread(
        self, meaning: Meaning, figures: dict[str, Figure], point_field: str, factor: Fraction
    ) -> laws.Parameters:
        """The parameters of the uncertainty. With no unit, a deviation is in its figure's."""
        spread = {}
        for field in meaning.spread:
            figure = figures[field]
            if field not in ("std", "low", "high"):
                spread[field] = float(figure.value)
            else:
                inherits = figure.stated is None and not figure.cell.text.endswith("%")
                spread[field] = self._conversion.value(
                    figure, point_field, factor if inherits else None
                )
        if meaning.law == "gamma" and "beta" in spread:
            # This β is the exposure, in the unit that the figure is per.
            stated = float(figures[point_field].value) if point_field in figures else math.nan
            uncertainty.check_mean(stated, spread["alpha"] / (spread["beta"] or math.nan))
        return spread


def _heading_with_unit(figure: Figure) -> str:
    heading = figure.column.head.text
    if figure.stated is None or figure.stated.cell == figure.column.head:
        return heading
    return f"{heading} ({figure.stated.text})"

"""Write a random contract, as source text, from the forms in `forms`.

Each line is run on a pilot sample as soon as it is written. Strikes, caps and barriers are then
drawn from the range that their operand really has, at any scale, and a line that comes out
constant is drawn again. The library is never asked, so it has no say in what is written.
"""

import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from validation.contracts.forms import FORMS, Form, Kind
from validation.contracts.plain import Floats, Path, compile_twin, plain_names, run

Item = TypeVar("Item")
Shape = tuple[int, ...]

MOST_KURTOSIS = 60  # beyond it, the reference's own error would be hard to measure
LONGEST_VECTOR = 5
TABLE_LENGTH = 8  # more than any count


def choose(rng: np.random.Generator, items: Sequence[Item]) -> Item:
    return items[rng.integers(len(items))]


def significant(number: float, digits: int = 2) -> float:
    return float(f"{number:.{digits}g}")


@dataclass(frozen=True)
class Script:
    source: str  # defines `contract(path)`, for one path
    twin: str  # the same, for a batch
    forms: frozenset[Form]


class Unsuitable(Exception):
    """What was drawn does not fit here, or is constant. It is drawn again."""


class Value:
    """A variable of the contract, with its values on the pilot paths.

    It formats as its name. Its attributes are constants for a template, each drawn once.
    """

    def __init__(self, writer: "Writer", name: str, kind: Kind, pilot: Any) -> None:
        self.writer, self.name, self.kind, self.pilot = writer, name, kind, pilot
        self.rng = writer.rng
        self.shape: Shape = pilot.shape[:-1]

    def __format__(self, spec: str) -> str:
        return self.name

    @cached_property
    def spread(self) -> float:
        return float(np.std(self.pilot))

    def near_quantile(self, low: float, high: float) -> float:
        """Return a round number in that part of the range, which the variable never equals.

        Ties are left to the forms that make them exactly, so that none hangs on rounding.
        """
        target = np.quantile(self.pilot, self.rng.uniform(low, high))
        target += 0.1 * self.spread * self.rng.normal()
        decimals = 1 - int(np.floor(np.log10(self.spread)))
        level = round(float(target), decimals)
        if np.any(np.abs(self.pilot - level) < 1e-9 * self.spread):
            level = round(level + 0.37 * 10.0**-decimals, decimals + 2)
        return level

    @cached_property
    def level(self) -> float:
        return self.near_quantile(0.1, 0.9)

    @cached_property
    def low(self) -> float:
        return self.near_quantile(0.05, 0.4)

    @cached_property
    def high(self) -> float:
        return self.near_quantile(0.6, 0.95)

    @cached_property
    def step(self) -> float:
        return significant(self.spread * self.rng.uniform(0.4, 1.5))

    @cached_property
    def unit(self) -> str:
        """The variable, shifted and scaled to about mean 0 and variance 1."""
        return f"(({self} - {self.near_quantile(0.4, 0.6)}) / {significant(self.spread)})"

    @cached_property
    def knots(self) -> list[float]:
        knots = sorted({self.low, self.level, self.high})
        if len(knots) < 3:
            raise Unsuitable
        return knots

    @cached_property
    def table(self) -> list[float]:
        return self.rng.uniform(-1, 3, TABLE_LENGTH).round(2).tolist()

    @cached_property
    def heights(self) -> list[float]:
        return self.table[: len(self.knots)]

    @cached_property
    def weights(self) -> str:
        return f"np.array({self.rng.uniform(-0.5, 1, self.shape[0]).round(2).tolist()})"

    @cached_property
    def place(self) -> int:
        return int(self.rng.integers(-self.shape[0], self.shape[0]))

    @cached_property
    def other(self) -> int:
        return int(self.place + self.rng.integers(1, self.shape[0])) % self.shape[0]

    @cached_property
    def raw(self) -> str:
        """The assets on some date, straight from the path."""
        return f"path.at({choose(self.rng, self.writer.readable)})"

    @cached_property
    def later(self) -> str:
        """The assets on the last date that can be read."""
        return f"path.at({self.writer.readable[-1]})"

    @cached_property
    def label(self) -> str:
        return repr(self.writer.labels[self.place])

    @cached_property
    def series(self) -> str:
        """Weights by label, one of them 0, in another order than that of the assets."""
        labels = self.writer.labels
        weights = self.rng.uniform(0.2, 1, len(labels)).round(2)
        weights[self.place] = 0
        order = np.roll(np.arange(len(labels)), self.rng.integers(1, len(labels)))
        return f"pd.Series({ {labels[k]: float(weights[k]) for k in order} })"


class Operands(dict[str, Any]):
    """The fields of one form's templates. Each operand is written when it is first named."""

    def __init__(self, writer: "Writer", shape: Shape, depth: int) -> None:
        self.writer, self.shape, self.depth = writer, shape, depth
        self.length = shape[0] if len(shape) == 1 else writer.draw_length()
        self.first_number: Value | None = None

    def __missing__(self, field: str) -> Value:
        self[field] = self.write(field)
        return self[field]

    def write(self, field: str) -> Value:
        writer = self.writer
        if field == "s":
            return writer.assets()
        if field == "e":
            return writer.one_asset()
        if field == "n":
            return writer.value("count", (), self.depth)
        if field == "w":
            return writer.value("condition", (self.length,), self.depth)
        if field in ("p", "q", "r"):
            return writer.value("condition", self.shape, self.depth)
        number = writer.value("number", self.shape_of(field), self.depth)
        if self.first_number is None:
            self.first_number = number
            return number
        return writer.comparable(number, self.first_number)

    def shape_of(self, field: str) -> Shape:
        if field in ("a", "b", "c"):
            return self.shape
        if field in ("x", "y", "z"):
            return ()
        if field == "m":
            return (self.writer.draw_length(), self.length)
        if field == "t":
            return (self.length, self.writer.draw_length())
        length = self.length + {"v": 0, "u": 0, "longer": 1, "shorter": -1}[field]
        if not 2 <= length <= LONGEST_VECTOR:
            raise Unsuitable
        return (length,)


class Writer:
    """Writes one contract, line by line. `pilot` is shaped (1 + n_dates, n_assets, n_paths)."""

    def __init__(
        self,
        rng: np.random.Generator,
        dates: Sequence[float],
        pilot: Floats,
        labels: Sequence[str],
        positive: bool,
        released_forms: bool,
    ) -> None:
        self.rng, self.dates, self.labels, self.positive = rng, list(dates), labels, positive
        self.n_assets = pilot.shape[1]
        self.start = pilot[0, :, 0]
        self.pilot, self.path = pilot, Path(dates, pilot)
        self.names = plain_names(labels) | {"path": self.path}
        self.available = [f for f in FORMS if self.allows(f) and (f.released or not released_forms)]
        self.readable = self.dates  # the dates that the next line may read
        self.lines: list[tuple[str, str, Form | None]] = []
        self.values: list[Value] = []
        self.notional = choose(rng, [1.0, 100.0, 10.0 ** int(rng.integers(-6, 10))])

    def allows(self, form: Form) -> bool:
        if form.topic == "labels" and not self.labels:
            return False
        if re.search(r"\{s[.}]", form.text) and self.n_assets == 1:
            return False
        return self.positive or not re.search(r"\{e[.}]", form.text)

    def emit(self, text: str, twin: str | None = None, form: Form | None = None) -> None:
        twin = twin or text
        with np.errstate(divide="ignore", invalid="ignore"):
            exec(twin, self.names)
        self.lines.append((text, twin, form))

    def assign(
        self, kind: Kind, text: str, twin: str | None = None, form: Form | None = None
    ) -> Value:
        """Write an expression, or lines that set `{out}`, to a new variable."""
        name = f"{'is' if kind == 'condition' else kind[0]}_{len(self.lines)}"

        def statement(code: str) -> str:
            return code.replace("{out}", name) if "{out}" in code else f"{name} = {code}"

        self.emit(statement(text), statement(twin or text), form)
        pilot = np.array(self.names[name])
        varies = np.std(pilot, axis=-1).max() > 1e-6 * np.abs(1.0 * pilot).max()
        if not varies:
            raise Unsuitable
        self.values.append(Value(self, name, kind, pilot))
        return self.values[-1]

    def value(self, kind: Kind, shape: Shape, depth: int) -> Value:
        """Return a variable of this kind and shape, nested up to `depth` forms deep."""
        earlier = [v for v in self.values if (v.kind, v.shape) == (kind, shape)]
        if earlier and depth <= 1 and self.rng.random() < 0.15:
            reused = choose(self.rng, earlier)
            return Value(self, reused.name, kind, reused.pilot)
        for _ in range(8):
            n_lines, n_values = len(self.lines), len(self.values)
            try:
                if kind == "number" and depth <= 0:
                    return self.reading(shape)
                return self.apply(self.draw_form(kind, shape, depth), shape, depth)
            except Unsuitable:
                del self.lines[n_lines:], self.values[n_values:]
        raise Unsuitable

    def draw_form(self, kind: Kind, shape: Shape, depth: int) -> Form:
        """Draw a topic and then one of its forms, so that a long list crowds out no other."""
        forms = [f for f in self.available if f.kind == kind and f.rank in (None, len(shape))]
        if kind == "condition" and depth <= 0:
            forms = [f for f in forms if f.topic in ("comparisons", "ties", "spreads")]
        topic = choose(self.rng, sorted({form.topic for form in forms}))
        return choose(self.rng, [form for form in forms if form.topic == topic])

    def apply(self, form: Form, shape: Shape, depth: int) -> Value:
        operands = Operands(self, shape, depth - 1)
        operands["out"] = "{out}"
        text, twin = form.text.format_map(operands), form.twin.format_map(operands)
        result = self.assign(form.kind, text, twin, form)
        assert result.shape == shape, text
        return result

    def comparable(self, number: Value, other: Value) -> Value:
        """Shift and scale a number to the range of another, unless it is in that range already."""
        ratio = other.spread / number.spread
        apart = abs(np.mean(number.pilot) - np.mean(other.pilot)) / other.spread
        if 0.25 < ratio < 4 and apart < 2:
            return number
        return self.assign("number", f"{other.level} + {other.step} * {number.unit}")

    def draw_length(self) -> int:
        natural = [n for n in (self.n_assets, len(self.readable)) if n > 1]
        return choose(self.rng, [*natural, *natural, 2, 3])

    def draw_dates(self, count: int) -> list[float]:
        """Draw that many of the dates that can be read, and time 0 if there is one too few."""
        if count > len(self.readable):
            return [0, *self.readable]
        return sorted(self.rng.choice(self.readable, count, replace=False).tolist())

    def fixings(self, when: float | list[float], asset: int | None = None) -> Value:
        """Read the path: as it is, or against its start, which may be a constant or a fixing."""
        index = ""
        if asset is not None and self.n_assets > 1:
            index = f"[:, {asset}]" if isinstance(when, list) else f"[{asset}]"
        reading = f"path.at({when}){index}"
        start = "path.at(0)" + index.replace(":, ", "")
        against = "/" if self.positive else "-"
        styles = [
            reading,
            f"{reading} {against} {start}",
            f"{reading} {against} {self.start[asset or 0]}",
            f"{{out}} = {reading}\n{{out}} {against}= {start}",
        ]
        return self.assign("number", choose(self.rng, styles))

    def assets(self) -> Value:
        return self.fixings(choose(self.rng, self.readable))

    def one_asset(self) -> Value:
        date = choose(self.rng, [*self.readable, self.readable[-1]])
        return self.fixings(date, int(self.rng.integers(self.n_assets)))

    def reading(self, shape: Shape) -> Value:
        """Return numbers of this shape that come from the path as directly as they can."""
        if not shape:
            return self.one_asset()
        enough_dates = shape[0] <= len(self.readable) + 1
        if shape == (self.n_assets,) and (not enough_dates or self.rng.random() < 0.7):
            return self.assets()
        if len(shape) == 1 and enough_dates:
            return self.fixings(self.draw_dates(shape[0]), int(self.rng.integers(self.n_assets)))
        if shape[1:] == (self.n_assets,) and enough_dates:
            return self.fixings(self.draw_dates(shape[0]))
        first = self.reading(shape[1:])
        rest = [self.comparable(self.entry(shape[1:]), first) for _ in range(shape[0] - 1)]
        return self.assign("number", f"np.stack([{', '.join(v.name for v in [first, *rest])}])")

    def entry(self, shape: Shape) -> Value:
        """Return one more entry for a stack. With few fixings, bare readings would all be equal."""
        if not shape and self.n_assets * len(self.readable) < 3 and self.rng.random() < 0.7:
            arithmetic = [form for form in self.available if form.topic == "arithmetic"]
            return self.apply(choose(self.rng, arithmetic), (), 1)
        return self.reading(shape)

    def amount(self, depth: int, share: float = 1.0) -> str:
        """Return a sum of money whose standard deviation is about this share of the notional."""
        number = self.value("number", (), depth)
        return f"{significant(share * self.notional / number.spread)} * {number}"

    def write_coupons_with_memory(self) -> None:
        """Write a loop over the dates, as in a phoenix note: missed coupons are paid later."""
        against = "/" if self.positive else "-"
        level = f"path.at(t) {against} path.at(0)"
        twin_level = level
        if self.n_assets > 1:
            statistic = choose(self.rng, ["min", "max", "mean"])
            level, twin_level = f"np.{statistic}({level})", f"np.{statistic}({level}, axis=0)"
        pilot = eval(twin_level, self.names | {"t": self.dates[-2]})
        watched = Value(self, "level", "number", pilot)
        loop = (
            "owed = 0\n"
            f"for t in {self.dates[:-1]}:\n"
            "    level = LEVEL\n"
            f"    owed += {significant(0.3 * self.notional)}\n"
            f"    path.pay(t, owed * (level >= {watched.low}))\n"
            f"    owed = np.where(level >= {watched.low}, 0.0, owed)\n"
            f"    path.end(t, {self.notional}, when=level >= {watched.high})"
        )
        self.emit(loop.replace("LEVEL", level), loop.replace("LEVEL", twin_level))

    def write_cash_flows(self) -> None:
        style = choose(self.rng, ["one payment", "one payment", "several", "loop"])
        if style == "loop" and len(self.dates) > 1:
            self.write_coupons_with_memory()
        if style == "several":
            for count, date in enumerate(self.dates[:-1], start=1):
                self.readable = self.dates[:count]
                if self.rng.random() < 0.5:
                    paid_on = choose(self.rng, self.dates[count - 1 :])
                    self.emit(f"path.pay({paid_on}, {self.amount(1, share=0.5)})")
                if self.rng.random() < 0.5:
                    ends = self.value("condition", (), 1)
                    self.emit(f"path.end({date}, {self.amount(1)}, when={ends})")
        self.readable = self.dates
        self.emit(f"path.pay({self.dates[-1]}, {self.amount(choose(self.rng, [1, 2, 2, 3]))})")

    def write_offers(self) -> None:
        """Write a contract with offers. It reads each date on that date alone, and so is Markov."""
        party = choose(self.rng, ["holder", "issuer"])
        principal = choose(self.rng, [1, 3, 10]) * self.notional
        for date in self.dates:
            self.readable, self.values = [date], []
            redemption = f"{principal} + {self.notional} * {self.value('number', (), 1).unit}"
            if date == self.dates[-1]:
                self.emit(f"path.pay({date}, {redemption})")
                return
            if self.rng.random() < 0.6:
                due = self.value("condition", (), 0)
                self.emit(f"path.pay({date}, {significant(0.2 * self.notional)} * {due})")
            if self.rng.random() < 0.15:
                asset = self.one_asset()
                self.emit(f"path.end({date}, {principal}, when={asset} > {asset.high})")
            offered = choose(self.rng, [redemption, str(principal)])
            self.emit(f"path.offer({date}, {offered}, to={party!r})")

    def require_a_fair_payoff(self) -> None:
        """It must vary, have moderate tails, and owe nothing to rounding."""
        paid = self.path.cash_flows().sum(axis=0)
        deviations = paid - paid.mean()
        if np.std(paid) <= 1e-6 * np.abs(paid).max():
            raise Unsuitable
        if np.mean(deviations**4) > MOST_KURTOSIS * np.var(paid) ** 2:
            raise Unsuitable
        if self.hangs_on_rounding(self.script().twin, np.std(paid)):
            raise Unsuitable

    def script(self) -> Script:
        texts, twins, forms = zip(*self.lines, strict=True)
        source, twin = (
            "def contract(path):\n" + textwrap.indent("\n".join(lines), "    ") + "\n"
            for lines in (texts, twins)
        )
        return Script(source, twin, frozenset(form for form in forms if form))

    def hangs_on_rounding(self, twin: str, spread: float) -> bool:
        """Whether the last digits of the fixings change what is paid.

        The sum of some numbers less their mean is all rounding error, and a contract on that has
        no right answer. An exact tie, as of a maximum with the largest entry, passes this test.
        """
        nudged = self.pilot.copy()
        nudged[1:] *= 1 + 1e-14 * np.sin(np.arange(nudged[1:].size)).reshape(nudged[1:].shape)
        again = run(compile_twin(twin, self.labels), Path(self.dates, nudged))
        return any(
            np.any(np.abs(first.amount - second.amount) > 1e-6 * spread)
            or np.any(first.when != second.when)
            for first, second in zip(self.path.statements, again.statements, strict=True)
        )


def write_contract(
    rng: np.random.Generator,
    dates: Sequence[float],
    pilot: Floats,
    *,
    labels: Sequence[str],
    positive: bool,
    offers: bool,
    released_forms: bool,
) -> Script:
    """Draw contracts until one has a payoff that the reference can value."""
    while True:
        writer = Writer(rng, dates, pilot, labels, positive, released_forms)
        try:
            if offers:
                writer.write_offers()
            else:
                writer.write_cash_flows()
            writer.require_a_fair_payoff()
            return writer.script()
        except Unsuitable:
            continue

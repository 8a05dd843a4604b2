"""The NumPy forms that the audit's contracts are written from.

A form is a template for one path, and a twin for a batch of paths. The batch is the twin's last
axis, so a form that works element by element is its own twin. A template of several lines sets
`{out}` itself. The other fields are operands, which the grammar writes first:

    a, b, c   numbers, shaped as the result     p, q, r   conditions, shaped as the result
    x, y, z   single numbers                    n         a count, from 0 to 7
    v, u      vectors of numbers                w         a vector of conditions
    longer    a vector with one entry more      shorter   a vector with one entry fewer
    m         a matrix with v's length a row    t         a matrix with v's length a column
    s         the assets on one date            e         one asset on one date, if positive

A vector is as long as the result, if that is a vector too. An operand's attributes, such as
`{a.level}`, are constants that suit its values: see `grammar.Value`.

Every form is finite wherever its operands are, and grows no faster than a product of them.
"""

from dataclasses import dataclass
from typing import Literal

Kind = Literal["number", "condition", "count"]


@dataclass(frozen=True)
class Form:
    topic: str
    kind: Kind
    rank: int | None  # the result's number of axes, or None if any will do
    text: str
    twin: str
    released: bool  # whether the second release, which knew fewer forms, was meant to accept it


FORMS: list[Form] = []


def add(
    topic: str, kind: Kind, rank: int | None, *texts: str | tuple[str, str], released: bool = True
) -> None:
    """List some forms. Each is a template and its twin, or one template that serves as both."""
    for entry in texts:
        text, twin = (entry, entry) if isinstance(entry, str) else entry
        FORMS.append(Form(topic, kind, rank, text, twin, released))


def down(text: str) -> tuple[str, str]:
    """Pair a call on a whole vector with the same call down the batch's first axis."""
    separator = "" if text.endswith("()") else ", "
    return text, f"{text[:-1]}{separator}axis=0)"


add(
    "arithmetic",
    "number",
    None,
    "{a} + {b}",
    "{a} - {b}",
    "-{a}",
    "{a} * np.tanh({b.unit})",
    "{a.unit} * {b.unit}",
    "{a} / (1 + {b.unit} ** 2)",
    "{a} - {x}",
    "abs({a} - {a.level})",
    "np.abs({a} - {b})",
    "np.maximum({a} - {a.level}, 0)",
    "np.maximum({a.level} - {a}, 0)",
    "np.maximum({a}, {b})",
    "np.minimum({a}, {b})",
    "np.minimum({a}, {a.high})",
    "np.clip({a}, {a.low}, {a.high})",
    "np.clip({a}, None, {a.high})",
)
add(
    "functions",
    "number",
    None,
    "np.exp(np.minimum({a.unit}, 1.5))",
    "np.exp(-np.square({a.unit}))",
    "np.log(1 + {a.unit} ** 2)",
    "np.sqrt(1 + {a.unit} ** 2)",
    "np.sqrt(np.maximum({a.unit}, 0))",
    "np.power(np.abs({a.unit}), 1.5)",
    "2 ** np.clip({a.unit}, -2, 2)",
    "np.tanh({a.unit})",
    "np.sin({a.unit}) + np.cos({b.unit})",
    "np.interp({a}, {a.knots}, {a.heights})",
)
add("functions", "number", 0, "np.log({e})", "np.sqrt({e})", "1 / {e}", "{e} ** 1.5")
add(
    "functions",
    "number",
    None,
    "special.ndtr({a.unit})",
    "special.erf({a.unit})",
    "special.erfc({a.unit})",
    "np.fmax({a}, {b})",
    "np.fmin({a}, {a.high})",
    "np.fmax(np.sqrt({a.unit}), 0.5)",
    "np.maximum.reduce([{a}, {b}, {c}])",
    "np.minimum.reduce([{a}, {b}])",
    "np.nan_to_num(np.sqrt({a.unit}), nan=-1.0)",
    "np.minimum(np.nan_to_num(1 / np.maximum({a.unit}, 0), posinf=0), 5)",
    "{a} * Decimal('1.25')",
    "np.maximum({a} - Decimal('{a.level}'), 0)",
    released=False,
)
add(
    "steps",
    "number",
    None,
    "np.where({p}, {a}, {b})",
    "np.where({p}, {a}, {a.level})",
    "np.where({p}, 1.0, -0.5)",
    "np.select([{p}, {q}], [{a}, {b}], {a.level})",
    "{p} * {a}",
    "{p}.astype(float)",
    "np.where({p}, np.ones_like({a}), np.zeros_like({a})) + np.full_like({a}, 0.5)",
    "np.round({a} / {a.step})",
    "np.round({a.unit}, 1)",
    "np.floor({a} / {a.step})",
    "np.ceil({a.unit})",
    "np.sign({a} - {a.level})",
    "np.heaviside({a} - {a.level}, 0.5)",
    "{a} // {a.step}",
    "{a} % {a.step}",
)
add(
    "comparisons",
    "condition",
    None,
    "{a} > {a.level}",
    "{a} >= {a.level}",
    "{a} < {a.level}",
    "{a.level} >= {a}",
    "{a} > {b}",
    "{a} <= {b}",
    "({a} > {a.low}) & ({a} < {a.high})",
)
add(
    "comparisons",
    "condition",
    None,
    "np.isclose({a}, {a.level}, rtol=0, atol={a.step})",
    "np.isclose({a.unit}, 1, rtol=0.5)",
    released=False,
)
add(
    "logic",
    "condition",
    None,
    "{p} & {q}",
    "{p} | {q}",
    "{p} ^ {q}",
    "~{p}",
    "{p} == {q}",
    "np.logical_and({p}, np.logical_not({q}))",
    "np.logical_or({p}, np.logical_xor({q}, {r}))",
)
add("logic", "condition", 0, *map(down, ["np.any({w})", "np.all({w})", "{w}.any()", "{w}.all()"]))
add("logic", "condition", 1, "np.any({m} > {m.high}, axis=0)", "({t} > {t.low}).all(axis=1)")

add(
    "reductions",
    "number",
    0,
    *(down(f"np.{name}({{v}})") for name in ["min", "max", "sum", "mean", "std", "var", "median"]),
    *(down(f"{{v}}.{name}()") for name in ["min", "max", "sum", "mean", "std"]),
    down("np.prod(1 + 0.3 * np.tanh({v.unit}))"),
    down("np.std({v}, ddof=1)"),
    "{v}[{v.place}]",
    ("np.sort({v})[{v.place}]", "np.sort({v}, axis=0)[{v.place}]"),
    ("np.dot({v}, {v.weights})", "{v.weights} @ {v}"),
    "{v.weights} @ {v}",
    ("{v} @ np.tanh({u.unit})", "({v} * np.tanh({u.unit})).sum(axis=0)"),
    ("{m}.max()", "{m}.max(axis=(0, 1))"),
    ("np.mean({m})", "np.mean({m}, axis=(0, 1))"),
)
add(
    "reductions",
    "number",
    1,
    "{m}.min(axis=0)",
    "np.mean({m}, axis=0)",
    "np.max({t}, axis=1)",
    ("{t}.sum(axis=-1)", "{t}.sum(axis=1)"),
    "np.median({t}, axis=1)",
)
add(
    "reductions",
    "number",
    0,
    down("np.percentile({v}, 30)"),
    down("np.quantile({v}, 0.75)"),
    down("np.sum({v}, where={w})"),
    down("np.max({v}, where={w}, initial={v.low})"),
    down("{v}.min(where={w}, initial={v.high})"),
    released=False,
)
add(
    "arrays",
    "number",
    1,
    down("np.sort({v})"),
    down("np.cumsum({v})"),
    down("np.cumprod(1 + 0.3 * np.tanh({v.unit}))"),
    down("np.diff({longer})"),
    "np.maximum.accumulate({v})",
    "{v} - np.minimum.accumulate({v})",
    "{v}[::-1]",
    "{longer}[1:] - {longer}[0]",
    "np.concatenate([{shorter}, np.stack([{x}])])",
    ("{v} * {v.weights}", "{v} * {v.weights}[:, None]"),
    "{m}[-1]",
    "{t}[:, 0]",
)
add(
    "arrays",
    "number",
    2,
    "np.sort({a}, axis=1)",
    "np.cumsum({a}, axis=0)",
    "np.maximum.accumulate({a}, axis=0)",
    "{a} - {a}.mean(axis=1, keepdims=True)",
)

add(
    "ties",
    "condition",
    None,
    "np.minimum({a}, {a.level}) == {a.level}",
    "np.maximum({a}, {a.level}) > {a.level}",
    "np.clip({a}, {a.low}, {a.high}) >= {a.high}",
    "np.maximum({a}, {b}) == {a}",
    "np.minimum({a}, {b}) != {b}",
    "1.1 * np.minimum({a}, {a.level}) >= 1.1 * {a.level}",
    "np.maximum({a}, {a.level}) / 3 <= {a.level} / 3",
    "np.exp(np.minimum({a.unit}, 0.25)) >= np.exp(0.25)",
    "np.maximum({a} - {a.level}, 0) == 0",
)
add(
    "ties",
    "condition",
    0,
    "np.log(np.minimum({e}, {e.level})) >= np.log({e.level})",
    "np.log(np.maximum({e} / {e.level}, 0.95)) <= np.log(0.95)",
    "np.sqrt(np.minimum({e}, {e.level})) < np.sqrt({e.level})",
    ("{v}[{v.place}] == {v}.max()", "{v}[{v.place}] == {v}.max(axis=0)"),
    ("{s}[{s.place}] <= np.min({s})", "{s}[{s.place}] <= np.min({s}, axis=0)"),
)
add(
    "ties",
    "condition",
    1,
    ("{v} == {v}.max()", "{v} == {v}.max(axis=0)"),
    ("{v} > np.min({v})", "{v} > np.min({v}, axis=0)"),
    "{v} >= np.maximum.accumulate({v})",
)
add(
    "ties",
    "number",
    0,
    ("np.sum(({v} == np.max({v})) * {u})", "np.sum(({v} == {v}.max(axis=0)) * {u}, axis=0)"),
    (
        "np.where({s} == {s}.min(), {s.later}, 0).sum()",
        "np.where({s} == {s}.min(axis=0), {s.later}, 0).sum(axis=0)",
    ),
)
add(
    "ties",
    "number",
    None,
    "np.heaviside(np.minimum({a}, {a.level}) - {a.level}, 0.5)",
    "np.sign(np.maximum({a}, {b}) - {b})",
    "np.clip({a.unit}, 0, 0.5) // 0.1",
    "np.floor(np.clip({a.unit}, -0.3, 0.6) / 0.1)",
)

add(
    "masks",
    "number",
    1,
    "{out} = {v}.copy()\n{out}[{w}] = {v.level}",
    "{out} = 1.0 * {v}\n{out}[{out} < {v.level}] = {v.low}",
    (
        "{out} = {t}.copy()\n{out}[{out}.min(axis=1) < {t.low}] = {t.high}\n{out} = {out}[:, 0]",
        "{out} = np.where({t}.min(axis=1) < {t.low}, {t.high}, {t}[:, 0])",
    ),
)
add(
    "masks",
    "number",
    2,
    "{out} = {a}.copy()\n{out}[{p}] = {a.level}",
    (
        "{out} = {a}.copy()\n{out}[{out}[:, 0] > {a.level}] = {a.low}",
        "{out} = np.where({a}[:, :1] > {a.level}, {a.low}, {a})",
    ),
)
add(
    "masks",
    "number",
    0,
    (
        "{out} = {m}.copy()\n{out}[{out}.min(axis=1) < {m.low}] = 0\n{out} = {out}[0].sum()",
        "{out} = np.where({m}[0].min(axis=0) < {m.low}, 0, {m}[0].sum(axis=0))",
    ),
    (
        "{out} = {v}.copy()\n{out}[{w}] = 0\n{out} = {out}.sum()",
        "{out} = np.where({w}, 0, {v}).sum(axis=0)",
    ),
)

add(
    "counts",
    "count",
    0,
    *map(down, ["np.sum({w})", "{w}.sum()", "np.count_nonzero({w})"]),
    ("np.cumprod({w}).sum()", "np.cumprod({w}, axis=0).sum(axis=0)"),
    ("{p} + {q}", "1 * {p} + {q}"),
    ("{p} + {q} + {r}", "1 * {p} + {q} + {r}"),
    "sum({w})",
)
add("counts", "condition", 0, "{n} >= 2", "{n} == 1", "{n} % 2 == 0", "{n} > 0")
add(
    "counts",
    "number",
    0,
    "0.5 * {n}",
    "{n} * {a}",
    "{a} / np.maximum({n}, 1)",
    "1.5 ** {n}",
    down("np.mean({w})"),
    ("np.prod({w}) * {a}", "np.prod({w}, axis=0) * {a}"),
    (
        "-1.0 * np.diff(np.cumprod({w})).sum()",
        "-1.0 * np.diff(np.cumprod({w}, axis=0), axis=0).sum(axis=0)",
    ),
)
add(
    "counts",
    "number",
    1,
    ("np.cumsum({w}) / 2", "np.cumsum({w}, axis=0) / 2"),
    ("np.cumprod({w}) * {v}", "np.cumprod({w}, axis=0) * {v}"),
    ("({p} + {q}) / 2", "(1 * {p} + {q}) / 2"),
)

add(
    "labels",
    "number",
    0,
    ("{s} @ {s.series}", "{s.series} @ {s}"),
    ("np.dot({s}, {s.series})", "{s.series} @ {s}"),
    ("np.sum({s.series} * {s})", "{s.series} @ {s}"),
    ("np.max({s} * {s.series})", "np.max({s} * {s.series}[:, None], axis=0)"),
    down("np.average({s}, weights={s.series})"),
    down("{s}[{s.series} > 0].sum()"),
)
add("labels", "number", 0, ("{s.raw}[{s.label}]", "{s.raw}[{s.place}]"), released=False)

add(
    "in place",
    "number",
    None,
    "{out} = 1.0 * {a}\n{out} += {b}",
    "{out} = {a} - {a.level}\n{out} *= {p}",
    "{out} = 1.0 * {a}\n{out} -= {b}\n{out} /= 2",
)
add(
    "in place",
    "number",
    1,
    "{out} = {v}.copy()\n{out}[{v.place}] = {x}",
    "{out} = {v}.copy()\n{out}[0] += {out}[-1]",
    "{out} = {v}.copy()\n{out}[1:] -= {out}[:-1]",
    "{out} = {v}.copy()\nalias = {out}\nalias *= 2\n{out} = {out} - {u}",
    "{out} = {v}.copy()\nview = {out}[1:]\nview += {v.step}",
    "{out} = {v}.copy()\nnp.maximum({out}, {u}, out={out})",
    "{out} = np.zeros_like({v})\nnp.subtract({v}, {u}, out={out})",
)
add(
    "in place",
    "number",
    2,
    "{out} = {a}.copy()\n{out}[0] = {a.level}",
    "{out} = {a}.copy()\n{out}[:, -1] *= 1.05",
)

add(
    "loops",
    "number",
    0,
    "{out} = {v.level}\nfor fixing in {v}:\n    {out} = 0.6 * {out} + 0.4 * fixing",
    "{out} = {v.low}\nfor fixing in {v}:\n"
    "    {out} = np.where(fixing > {out} + {v.step}, fixing, {out})",
    "{out}, alive = 0.0, True\nfor fixing in {v}:\n"
    "    alive = alive & (fixing < {v.high})\n    {out} += alive * (fixing - {v.low})",
    "{out}, run = 0.0, 0\nfor hit in {w}:\n"
    "    run = np.where(hit, run + 1, 0)\n    {out} = np.maximum({out}, run)",
)

add(
    "spreads",
    "number",
    0,
    "{s}[{s.place}] - {s}[{s.other}]",
    "np.maximum({s}[{s.place}] - {s}[{s.other}], 0)",
    "1.0 * ({s}[{s.place}] > {s}[{s.other}])",
    ("{s}.max() - {s}.min()", "{s}.max(axis=0) - {s}.min(axis=0)"),
)
add("spreads", "condition", 0, "{s}[{s.place}] > {s}[{s.other}]")

# NumPy's default sort may put equal values in any order, so only the assets, which never tie, are
# ranked by it. The twins' `pick(values, places)` is `values[places]` on each path.
add(
    "ranks",
    "number",
    0,
    ("{u}[np.argmin({v})]", "pick({u}, np.argmin({v}, axis=0))"),
    ("{u}[{v}.argmax()]", "pick({u}, {v}.argmax(axis=0))"),
    ("{s.later}[{s}.argmin()]", "pick({s.later}, {s}.argmin(axis=0))"),
    ("{s.later}[np.argsort({s})[-2]]", "pick({s.later}, np.argsort({s}, axis=0)[-2])"),
    ("{s.later}[{s}.argsort()[:2]].mean()", "pick({s.later}, {s}.argsort(axis=0)[:2]).mean(0)"),
    ("{v}[np.minimum({n}, len({v}) - 1)]", "pick({v}, np.minimum({n}, len({v}) - 1))"),
    released=False,
)
add(
    "ranks",
    "number",
    1,
    (
        "{u}[np.argsort({v}, kind='stable')]",
        "pick({u}, np.argsort({v}, axis=0, kind='stable'))",
    ),
    (
        "np.take_along_axis({t}, np.argmax({t}[::-1], axis=1)[:, None], axis=1)[:, 0]",
        "np.take_along_axis({t}, np.argmax({t}[::-1], axis=1)[:, None], axis=1)[:, 0]",
    ),
    released=False,
)
add("ranks", "count", 0, down("np.argmax({v})"), down("np.argmax({w})"), released=False)
add(
    "tables",
    "count",
    0,
    "np.searchsorted({a.knots}, {a})",
    "np.searchsorted({a.knots}, np.minimum({a}, {a.knots}[1]), side='right')",
    "np.digitize({a}, {a.knots})",
    "np.digitize(np.maximum({a}, {a.knots}[0]), {a.knots}, right=True)",
    released=False,
)
add(
    "tables",
    "number",
    0,
    "np.take({n.table}, {n})",
    "np.choose({n}, {n.table})",
    "np.array({n.table})[{n}]",
    ("{n.table}[{n}]", "np.take({n.table}, {n})"),
    released=False,
)
add(
    "tables",
    "number",
    None,
    "np.take({a.table}, np.searchsorted({a.knots}, {a}))",
    released=False,
)

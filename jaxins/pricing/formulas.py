"""Formulas as data. Python's parser gives the tree, but nothing is ever compiled or run by it."""

import ast
import functools
import math
import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxins.errors import InputError

LONGEST_FORMULA = 1000  # In characters.
DEEPEST_FORMULA = 40  # In operations, each on the result of the one before.

Computed = Float[Array, "..."]


def _where(condition: Computed, then: Computed, otherwise: Computed) -> Computed:
    return jnp.where(jnp.isnan(condition), jnp.nan, jnp.where(condition != 0, then, otherwise))


def _comparison(holds: Callable[[Computed, Computed], Array]) -> Callable[..., Computed]:
    """It gives 1 or 0. What is no number must not pass for false."""
    return lambda a, b: jnp.where(jnp.isnan(a) | jnp.isnan(b), jnp.nan, holds(a, b).astype(float))


_OPERATIONS: dict[type[ast.AST] | str, Callable[..., Computed]] = {
    ast.UAdd: jnp.positive,
    ast.USub: jnp.negative,
    ast.Add: jnp.add,
    ast.Sub: jnp.subtract,
    ast.Mult: jnp.multiply,
    ast.Div: jnp.divide,
    ast.FloorDiv: jnp.floor_divide,
    ast.Mod: jnp.remainder,
    ast.Pow: jnp.power,
    ast.Lt: _comparison(jnp.less),
    ast.LtE: _comparison(jnp.less_equal),
    ast.Gt: _comparison(jnp.greater),
    ast.GtE: _comparison(jnp.greater_equal),
    ast.Eq: _comparison(jnp.equal),
    ast.NotEq: _comparison(jnp.not_equal),
    "min": lambda *numbers: functools.reduce(jnp.minimum, numbers),
    "max": lambda *numbers: functools.reduce(jnp.maximum, numbers),
    "all": lambda *truths: functools.reduce(jnp.multiply, truths),  # Of a chain, as in 1 < a < 5.
}

# Each of these is a slip, and the first two would pass for something else.
_SLIPS = {
    r"(?<![\w.])\d{1,3},\d{3}(?!\d)": "write thousands with no comma, or put a space after it",
    r"(?<![\w.])[\d.]+ ?%": "write a share as a decimal, such as 0.02",
    r"\^": "write a power as **",
    r"(?<![<>=!])=(?!=)": "compare with ==",
    r"\b(?:and|or|not|if|else)\b": "use where(), and multiply comparisons or take their max()",
    r"[^\w .,+\-*/%()<>=!]": "a formula has only arithmetic, comparisons, min, max and where",
}


class _Operation(NamedTuple):
    operator: type[ast.AST] | str
    operands: tuple["_Node", ...]


_Node = float | str | _Operation  # A number, a name, or an operation on other nodes.


class Formula(eqx.Module):
    """Arithmetic, comparisons, `min`, `max` and `where`, on numbers and names."""

    text: str = eqx.field(static=True)
    tree: _Node = eqx.field(static=True, repr=False)

    def __init__(self, text: str):
        self.text = " ".join(text.split())
        self.tree = _parsed(self.text)

    def __call__(self, names: Any) -> Computed:
        """`names` has an attribute for each. They may be arrays that broadcast together."""
        return _value(self.tree, names)


def _value(node: _Node, names: Any, is_taken: Array | bool = True) -> Computed:
    """A branch that is not taken may be no number, and must then not spoil any derivative."""
    if isinstance(node, float):
        return jnp.asarray(node, float)
    if isinstance(node, str):
        number = jnp.asarray(getattr(names, node), float)
        return number if is_taken is True else jnp.where(is_taken, number, 1.0)
    if node.operator == "where":
        test, then, otherwise = node.operands
        condition = _value(test, names, is_taken)
        return _where(
            condition,
            _value(then, names, is_taken & (condition != 0)),
            _value(otherwise, names, is_taken & (condition == 0)),
        )
    return _OPERATIONS[node.operator](*(_value(x, names, is_taken) for x in node.operands))


def _parsed(text: str) -> _Node:
    if len(text) > LONGEST_FORMULA:
        raise InputError(
            f"the formula has {len(text):,} characters, and may have {LONGEST_FORMULA:,} at most"
        )
    for slip, advice in _SLIPS.items():
        if found := re.search(slip, text):
            raise InputError(
                f"the formula {text!r} has {found[0]!r} at character {found.start() + 1}; {advice}"
            )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # The parser only warns of "2in" and the like.
            tree = ast.parse(text, mode="eval")
    except (RecursionError, MemoryError):
        raise _too_deep(text) from None
    except SyntaxError as error:
        if "too many nested" in error.msg:
            raise _too_deep(text) from None
        place = f"character {error.offset}" if error.offset else "its end"
        raise InputError(f"the formula {text!r} cannot be read at {place}") from None
    return _node(tree.body, text, depth=0)


def _node(syntax: ast.expr, text: str, depth: int) -> _Node:
    """Only what is listed here is taken."""
    if depth > DEEPEST_FORMULA:
        raise _too_deep(text)

    def operation(operator: type[ast.AST] | str, *operands: ast.expr) -> _Operation:
        return _Operation(operator, tuple(_node(x, text, depth + 1) for x in operands))

    match syntax:
        case ast.Constant(int() | float() as number) if not isinstance(number, bool):
            if number < 1e300 and math.isfinite(number):
                return float(number)
        case ast.Name(name) if not name.startswith("_"):
            return name
        case ast.UnaryOp(sign, operand) if type(sign) in _OPERATIONS:
            return operation(type(sign), operand)
        case ast.BinOp(left, operator, right) if type(operator) in _OPERATIONS:
            return operation(type(operator), left, right)
        case ast.Compare(first, signs, others) if all(type(x) in _OPERATIONS for x in signs):
            # A chain reads each middle part twice, so chains within chains could grow for ever.
            if not any(isinstance(x, ast.Compare) for y in others[:-1] for x in ast.walk(y)):
                pairs = zip(signs, [first, *others], others, strict=False)
                return _Operation("all", tuple(operation(type(s), a, b) for s, a, b in pairs))
        case ast.Call(ast.Name("min" | "max" as name), [_, _, *_] as arguments, []):
            return operation(name, *arguments)
        case ast.Call(ast.Name("where"), [_, _, _] as arguments, []):
            return operation("where", *arguments)
    raise InputError(
        f"the formula {text!r} cannot have {ast.get_source_segment(text, syntax)!r}; it takes "
        "numbers, names, arithmetic, comparisons, min(a, b), max(a, b) and where(test, a, b)"
    )


def _too_deep(text: str) -> InputError:
    return InputError(
        f"the formula that starts {text[:30]!r} is more than {DEEPEST_FORMULA} operations deep; "
        "split it into several payments"
    )

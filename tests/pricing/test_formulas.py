"""A formula is arithmetic on names, and can be nothing else."""

import builtins
import random
from types import SimpleNamespace

import numpy as np
import pytest

import jaxins as ji
from jaxins.pricing.formulas import DEEPEST_FORMULA, Formula

NAMES = {"year": 3.0, "premium": 1200.0, "cover": 250_000.0, "age": 47.0}


def value_of(text):
    return float(Formula(text)(SimpleNamespace(**NAMES)))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-max(cover - 200_000, 0)", -50_000),
        ("0.5 * premium * (year == 3) + min(1, 2, -3)", 597),
        ("where(2 < year <= 3, 10, 20) + where(year != 3, 1, 2)", 12),
        ("-2 ** 2 + 7 // 2 + year % 2 + 1e3 / 8", 125),
        ("premium\n  * 2", 2400),
    ],
)
def test_a_formula_is_ordinary_arithmetic(text, expected):
    assert value_of(text) == expected


def test_what_is_no_number_does_not_pass_for_false():
    assert np.isnan(value_of("where(0 / 0 > 1, 1, 2)")) and np.isinf(value_of("9 ** 9 ** 9"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("max(cover - 250,000, 0)", "'250,000' at character 13; write thousands with no comma"),
        ("90% premium", "write a share as a decimal"),
        ("1.03 ^ year", r"write a power as \*\*"),
        ("where(year = 1, 1, 0)", "compare with =="),
        ("1 if year > 1 else 0", r"use where\(\)"),
        ("premium * (1 +", "cannot be read at"),
        ("", "cannot be read"),
        ("exp(year)", r"cannot have 'exp\(year\)'"),
        ("max(premium)", "cannot have"),
        ("premium.real", "cannot have 'premium.real'"),
        ("__import__(os)", "cannot have"),
        ("premium # twice", "'#' at character 9"),
        ("True", "cannot have"),
        ("1e999", "cannot have"),
        ("1 + " * 300 + "1", "1,201 characters, and may have 1,000 at most"),
        ("-" * (DEEPEST_FORMULA + 1) + "1", "more than 40 operations deep"),
        ("-" * 999 + "1", "operations deep"),
        ("(" * 400 + "1" + ")" * 400, "operations deep"),
    ],
)
def test_a_bad_formula_is_refused_with_its_place(text, message):
    with pytest.raises(ji.InputError, match=message):
        ji.Payment("death", text)


def random_formula(chance, depth):
    """Its text, and its value by Python's own arithmetic."""
    if depth == 0:
        leaf = chance.choice([*NAMES, 1, 2.5, 40])
        return str(leaf), float(NAMES.get(leaf, leaf))
    (a, x), (b, y), (c, z) = (random_formula(chance, chance.randrange(depth)) for _ in range(3))
    return chance.choice(
        [
            (f"({a} + {b})", x + y),
            (f"({a} - {b})", x - y),
            (f"({a} * {b})", x * y),
            (f"({a} / (1 + {b} * {b}))", x / (1 + y * y)),
            (f"(-{a})", -x),
            (f"({a} < {b})", float(x < y)),
            (f"({a} >= {b})", float(x >= y)),
            (f"min({a}, {b}, {c})", min(x, y, z)),
            (f"max({a}, {b})", max(x, y)),
            (f"where({a} > {b}, {c}, 7)", z if x > y else 7.0),
        ]
    )


def test_random_formulas_have_the_values_that_python_gives():
    chance = random.Random(0)
    for _ in range(200):
        text, expected = random_formula(chance, 4)
        assert value_of(text) == pytest.approx(expected, rel=1e-12), text


PIECES = [
    *("year", "premium", "min", "max", "where", "1", "2.5", "1e308", "0x1f", "1j", "0", "None"),
    *"+-*/%(),<>.=![]{}:;'\"\\@~&|#\n\0 ",
    *("**", "//", "==", ":=", "...", "<<", " in ", " is ", " for ", "lambda ", "await ", "yield "),
    *("eval", "open", "print", "exit", "__class__", "f'{year}'", "保険", "ｙｅａｒ", "²", "\ud800"),
]


def test_any_text_gives_a_number_or_a_clear_error_and_runs_nothing(monkeypatch):
    chance, taken, calls = random.Random(1), 0, []
    value_of("1 + year")  # Whatever JAX imports on first use is then there.
    for name in ("eval", "open", "print", "exit"):
        monkeypatch.setattr(builtins, name, lambda *_, name=name: calls.append(name), raising=False)

    class AnyName:
        def __getattr__(self, name):
            return 2.0

    for _ in range(20_000):
        text = list(random_formula(chance, 1)[0]) if chance.random() < 0.5 else []
        for _ in range(chance.randint(1, 5)):
            text.insert(chance.randint(0, len(text)), chance.choice(PIECES))
        try:
            formula = Formula("".join(text))
        except ji.InputError:
            continue
        found, taken = formula(AnyName()), taken + 1
        assert found.shape == () and found.dtype == float
    assert not calls and taken > 500

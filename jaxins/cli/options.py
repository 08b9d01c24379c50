"""The options that commands share, and the basis that they describe."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxins.errors import InputError

if TYPE_CHECKING:
    from jaxins.portfolio.basis import AbstractBasis


def _basis_option(metavar: str, help: str) -> typer.models.OptionInfo:
    return typer.Option(metavar=metavar, help=help, rich_help_panel="Basis", show_default=False)


Basis = Annotated[str | None, _basis_option("NAME", "A built-in basis: standard.")]
Mortality = Annotated[
    str | None, _basis_option("TABLE", "An XTbML file, a CSV of age and rate, or soa:ID.")
]
Lapse = Annotated[str | None, _basis_option("TABLE|RATE", "A table, or one annual rate.")]
Interest = Annotated[str | None, _basis_option("RATE", "Annual effective, as 0.04 or 4%.")]
Decimal = Annotated[
    str | None, typer.Option(metavar=".|,", help="The files' decimal mark, where it is in doubt.")
]
Out = Annotated[Path, typer.Option(metavar="FILE", help="The results: .csv, .parquet or .xlsx.")]


def start_jax() -> None:
    import jax

    jax.config.update("jax_enable_x64", True)


def parse_rate(text: str) -> float | None:
    """A number or a percentage, or `None` if it is neither."""
    try:
        return float(text.strip().removesuffix("%")) / (100 if text.strip().endswith("%") else 1)
    except ValueError:
        return None


def basis_from(
    basis: str | None,
    mortality: str | None,
    lapse: str | None,
    interest: str | None,
    decimal: str | None,
) -> "AbstractBasis":
    from jaxins.io.bases import load_basis
    from jaxins.io.tables import read_table
    from jaxins.portfolio.classical import attained_age_basis

    if basis is not None:
        if (mortality, lapse, interest) != (None, None, None):
            raise InputError("--basis holds all assumptions: drop --mortality, --lapse, --interest")
        return load_basis(basis)
    if mortality is None or interest is None:
        raise InputError("give --basis (try --basis standard), or both --mortality and --interest")
    rate = parse_rate(interest)
    if rate is None or not -1 < rate < 1:
        raise InputError(f"--interest must be a rate such as 0.04 or 4%, but is {interest}")
    flat_lapse = None if lapse is None else parse_rate(lapse)
    lapses = (
        flat_lapse
        if lapse is None or flat_lapse is not None
        else read_table(lapse, decimal=decimal)
    )
    return attained_age_basis(read_table(mortality, decimal=decimal), lapses, rate)

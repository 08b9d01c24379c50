"""`jaxins tables`."""

from typing import Annotated

import typer

from jaxins.cli.display import print_section
from jaxins.cli.options import plain_command
from jaxins.errors import InputError
from jaxins.io.soa import search


@plain_command
def tables(words: Annotated[list[str], typer.Argument(help="All must be in the name.")]) -> None:
    """Search the Society of Actuaries' tables by name.

    Example: jaxins tables 2015 VBT male non-smoker
    """
    if not (found := search(words)):
        raise InputError(f"no table's name has all of: {' '.join(words)}")
    listed = {f"soa:{table.identity}": f"{table.name} [{table.kind}]" for table in found}
    print_section(f"{len(found):,} of the SOA's tables", listed)

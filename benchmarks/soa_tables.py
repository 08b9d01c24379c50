"""Every SOA table is read as pymort reads it, or refused with a reason."""

import collections
import re

import numpy as np
from harness import insist, print_table
from pymort import MortXML

import jaxins as ji
from jaxins.io import soa


def cells_of(table):
    """A dict of rates for each part, keyed as the file is, but with policy years from 0."""
    if table.by_year is not None:
        first = table.first_issue_age
        known = (place for place in np.ndenumerate(table.by_year) if place[1] >= 0)
        yield {(t,) if first is None else (first + i, t): rate for (i, t), rate in known}, True
    if table.by_age is not None:
        yield {(table.first_age + i,): rate for i, rate in enumerate(table.by_age)}, False


def compare(identity, table):
    peer = MortXML(soa.soa_file(str(identity)).read_text(encoding="utf-8-sig")).Tables
    for (ours, by_year), theirs in zip(cells_of(table), peer, strict=False):
        rates = {tuple(np.atleast_1d(key)): x for key, x in theirs.Values["vals"].items()}
        shift = min(1, *(key[-1] for key in rates)) * by_year
        expected = {(*key[:-1], key[-1] - shift): rate for key, rate in rates.items()}
        insist(ours == expected, f"soa:{identity} differs from pymort's reading")


if __name__ == "__main__":
    outcomes = collections.Counter()
    for identity, _, _ in soa.search([]):
        try:
            table = ji.read_table(f"soa:{identity}")
        except ji.InputError as error:
            reason = str(error).partition(f"(soa:{identity})")[2].split("\n")[0].split(", but")[0]
            outcomes["Refused: " + re.sub(r"\d+", "N", reason.strip(" :,"))] += 1
        else:
            compare(identity, table)
            outcomes[f"Read as {table.decrement}, equal to pymort"] += 1
    print_table(f"{outcomes.total():,} SOA files", ["Outcome", "Files"], outcomes.most_common())

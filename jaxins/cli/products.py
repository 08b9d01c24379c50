"""A run's contracts: each product's own terms, laid over those for every product."""

import contextlib
import dataclasses
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from jaxins.cli.files import FileOptions
from jaxins.cli.run.keys import flag_of
from jaxins.cli.run.products import UNSTATED, Product, Products, StatedPayment
from jaxins.cli.terms import Terms, contract_keywords, describe_terms, describe_timing, is_bare
from jaxins.errors import InputError, warn
from jaxins.fields.codes import class_name

if TYPE_CHECKING:
    from jaxins.pricing.contract import Contract
    from jaxins.pricing.payments import Payment


@dataclasses.dataclass
class ProductRange:
    defaults: Terms  # From flags, and from the top of the run file.
    flags: Collection[str] = ()  # Those of the defaults that flags gave.
    stated: Products = dataclasses.field(default_factory=Products)
    files: FileOptions = dataclasses.field(default_factory=FileOptions)
    chosen: Sequence[str] | None = None  # The codes in use, if not all are.

    @property
    def products(self) -> dict[str, Product]:
        codes = self.stated.by_code if self.chosen is None else self.chosen
        return {code: self.stated.by_code[code] for code in codes}

    def code_for(self, given: str) -> str:
        """The file's own spelling of a code."""
        for code in self.stated.by_code:
            if class_name("product", code) == class_name("product", given):
                return code
        raise InputError(
            f"{self.stated.source} has no product {given}, but only "
            f"{', '.join(self.stated.by_code)}"
        )

    def reaches(self, name: str) -> bool:
        """Whether a default is given, and is some contract's term."""
        is_left = any(name not in product.options for product in self.products.values())
        return name in self.defaults and (is_left or not self.products)

    def terms_of(self, product: Product) -> Terms:
        terms = {**self.defaults, **product.options}
        return {name: x for name, x in terms.items() if product.options.get(name) != UNSTATED}

    def common_contract(self, sum_insured: float) -> "Contract":
        """For a run with no products."""
        import jaxins as ji

        keywords = contract_keywords(self.defaults, flag_of)
        return ji.Contract(sum_insured, **keywords, **self._extras(Product(), ""))

    def contracts(self, sum_insured: float) -> dict[str, "Contract"]:
        self._warn_of_unreached()
        return {code: self._contract(code, sum_insured) for code in self.products}

    def _contract(self, code: str, sum_insured: float) -> "Contract":
        import jaxins as ji

        product, table = self.products[code], f"products.{code}"

        def place_of(name: str) -> str:
            own = f"{self.stated.source}: {table}.{name}"
            return own if name in product.options else flag_of(name)

        keywords = contract_keywords(self.terms_of(product), place_of)
        keywords |= self._extras(product, f"{table}.")
        with self._at(table):
            return ji.Contract(sum_insured, **keywords)

    def _extras(self, product: Product, prefix: str) -> dict[str, Any]:
        """The keywords that only a run file can give."""
        from jaxins.io.rate_tables import read_rates

        shared, rates = self.stated.shared, {}
        for name, path in product.rates.items():
            with self._at(f"{prefix}rates.{name}"):
                rates[name] = read_rates(path, **self.files.shared(name))
        extras: dict[str, Mapping[str, object]] = {
            "payments": self._payments(shared, "") | self._payments(product, prefix),
            "rates": rates,
            "columns": {
                name: numbers if len(numbers) > 1 else numbers[0]
                for name, numbers in {**shared.columns, **product.columns}.items()
            },
        }
        return {name: table for name, table in extras.items() if table}

    def _payments(self, product: Product, prefix: str) -> dict[str, "Payment"]:
        payments = {}
        for name, stated in product.payments.items():
            with self._at(f"{prefix}payments.{name}"):
                payments[name] = _payment(stated)
        return payments

    @contextlib.contextmanager
    def _at(self, key: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.stated.source}: {key}: {error}") from None

    def _warn_of_unreached(self) -> None:
        """A flag is for this run's products, and a key at the top of the file for any of its."""
        source, shared, every = self.stated.source, self.stated.shared, self.stated.by_code.values()
        flags = [flag_of(name) for name in self.flags if not self.reaches(name)]
        keys = [
            name
            for name in self.defaults
            if name not in self.flags and all(name in product.options for product in every)
        ]
        keys += [f"payments.{n}" for n in shared.payments if all(n in x.payments for x in every)]
        keys += [f"columns.{n}" for n in shared.columns if all(n in x.columns for x in every)]
        codes = ", ".join(self.products)
        warn(
            *(f"{flag} changes nothing, as {source} has its own for {codes}" for flag in flags),
            *(f"{key} in {source} changes nothing, as every product has its own" for key in keys),
        )

    def describe(self, no_term: str) -> dict[str, str]:
        shared, products = self.stated.shared, self.products
        if not products:
            contract = describe_terms(self.defaults, no_term)
            if is_bare(self.defaults) and not shared.payments:
                contract += ", with no expenses or surrender values"
            facts = {"Contract": contract, "Timing": describe_timing(self.defaults)}
            return facts | _describe_extras(shared, "")
        timings = {code: describe_timing(self.terms_of(x)) for code, x in products.items()}
        facts = {"Contract": "as its product states"}
        if len({*timings.values()}) == 1:
            facts["Timing"], timings = next(iter(timings.values())), {}
        facts |= _describe_extras(shared, "")
        for code, product in products.items():
            facts[f"Product {code}"] = describe_terms(self.terms_of(product), no_term)
            if timings:
                facts[f"Timing of {code}"] = timings[code]
            facts |= _describe_extras(product, f" of {code}")
        return facts


def _payment(stated: StatedPayment) -> "Payment":
    import jaxins as ji

    return ji.Payment(stated.on, stated.amount, kind=stated.kind)


def _describe_extras(product: Product, whose: str) -> dict[str, str]:
    facts = {f"Payment {n}{whose}": _payment(x).describe() for n, x in product.payments.items()}
    for name, path in product.rates.items():
        facts[f"Rates for {name}{whose}"] = f"{path}, per 1,000; each last year goes on"
    for name, numbers in product.columns.items():
        by_year = ";".join(f"{number:.12g}" for number in numbers)
        facts[f"Column {name}{whose}"] = f"{by_year}, where a policy has none"
    return facts

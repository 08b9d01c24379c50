"""The error for every mistake that a user can mend, and the warning for a likely one."""

from collections.abc import Sequence

_MOST_LISTED = 20


class InputError(ValueError):
    """Bad input. The message names the field, and the row where there is one."""


class InputWarning(UserWarning):
    """Input that can be used, but may well not mean what it is taken for."""


def listing(heading: str, problems: Sequence[str], total: int | None = None) -> str:
    """Put several problems in one message, so that they can be mended in one go."""
    shown = list(problems[:_MOST_LISTED])
    hidden = (len(problems) if total is None else total) - len(shown)
    return "\n  ".join([heading, *shown, *([f"... and {hidden:,} more"] if hidden else [])])

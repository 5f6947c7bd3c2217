"""`${NAME}` and `${NAME:-default}` in a value. `$${` is a literal `${`."""

import re
from collections.abc import Callable, Mapping

_REFERENCE = re.compile(r"\$\$\{|\$\{(?:([A-Za-z_][A-Za-z0-9_]*)(?::-((?:(?!\$\{)[^}])*))?\})?")


def expand(text: str, environ: Mapping[str, str], unset: Callable[[str], str]) -> str:
    """One pass, so a variable's own content is never expanded. `unset` gives the value of a missing name."""

    def value_of(reference: re.Match[str]) -> str:
        name, default = reference.groups()
        if reference[0] == "$${":
            return "${"
        if name is None:
            raise ValueError(
                "has a malformed variable; write ${NAME}, ${NAME:-default}, or $${ for a plain ${"
            )
        if default is not None:
            return environ.get(name) or default
        return environ[name] if name in environ else unset(name)

    return _REFERENCE.sub(value_of, text)

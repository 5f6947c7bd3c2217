"""Which fields hold a message's text or a secret. Those are stored and shown as a keyed hash, never as they are."""

import re
from collections.abc import Callable, Collection, Iterable

_NAME = re.compile(r'"([^"]+)"|([A-Za-z_]\w*)')
_ROOTS = ("body", "headers", "query", "path", "item")
# Names are compared in lower case, without _ and -.
_TEXT = re.compile(
    r"(email|sms|html|text|plain|message|amp)?(body|text|content|message|msg|subject|html|caption|title|preheader)"
    r"|(media|image)urls?"
)
_HOLDS_TEXT = re.compile(r"content|contents|headings|subtitle|messagedata|contentvariables|substitutions")
_SECRET = re.compile(
    r".*(token|secret|password|apikey|secretkey|accesskey|authorization|cookie)|auth|key|otp"
)
# Random letters of both cases, as in a bot's token or an API key. Ids are hex, or words.
_RUN = re.compile(r"[A-Za-z0-9_-]{24,}")
_CHANGE_OF_CASE = re.compile(r"[a-z0-9][A-Z]|[A-Z][0-9]")
_HEX = re.compile(r"[A-Za-z_]{0,8}[0-9A-Fa-f-]+")
_CONCEALED = re.compile(r"#[0-9a-f]{24}")
_CHANGES_IN_A_SECRET = 5


class Privacy:
    """`sources` are the fields' names, each with the expression that finds it."""

    def __init__(
        self,
        sources: Iterable[tuple[str, str]],
        credential_headers: Collection[str],
        tag: Callable[[str], str],
    ) -> None:
        sources, secrets = list(sources), set(map(_plain, credential_headers))
        self._tag = tag
        self._private = {name for name, source in sources if _reads_private(source, secrets)}
        self.watched = {name for name, _ in sources}  # any of them could turn out to hold a secret

    def conceal(self, field: str, value: str) -> str:
        is_private = field in self._private or (field in self.watched and _looks_secret(value))
        is_harmless = value in ("", "true", "false") or is_concealed(value)
        return f"#{self._tag(f'{field} {value}')}" if is_private and not is_harmless else value

    def conceal_all(self, values: dict[str, str]) -> dict[str, str]:
        return {field: self.conceal(field, value) for field, value in values.items()}


def is_concealed(value: str) -> bool:
    return bool(_CONCEALED.fullmatch(value))


def _reads_private(source: str, credential_headers: Collection[str]) -> bool:
    if source.startswith("length("):
        return False
    for path in re.findall(rf"\b(?:{'|'.join(_ROOTS)})((?:\.(?:\w+|\*|\"[^\"]+\")|\[[^\]]*\])+)", source):
        names = [_plain(quoted or bare) for quoted, bare in _NAME.findall(re.sub(r"\[[^\]]*\]", "", path))]
        last = names[-1] if names else ""
        if _TEXT.fullmatch(last) or _SECRET.fullmatch(last) or last in credential_headers:
            return True
        if any(map(_HOLDS_TEXT.fullmatch, names)):
            return True
    return bool(re.search(r"\(\s*(body|headers|@)\s*\)", source))  # the whole of it, as in to_string(body)


def _plain(name: str) -> str:
    return name.lower().replace("_", "").replace("-", "")


def _looks_secret(value: str) -> bool:
    return any(
        not _HEX.fullmatch(run)
        and re.search(r"\d", run)
        and len(_CHANGE_OF_CASE.findall(run)) >= _CHANGES_IN_A_SECRET
        for run in _RUN.findall(value)
    )

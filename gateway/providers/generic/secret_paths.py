"""A credential that is part of the path, as in `/bot{token}/sendMessage`."""

import re
from collections.abc import Sequence
from hashlib import sha256
from urllib.parse import quote, unquote

from gateway.wire import segments


class SecretPaths:
    def __init__(self, starts: Sequence[str], url_path: str) -> None:
        """Each is how a path starts, and ends with the parameter that is secret. The upstream's URL may hold a part."""
        self._starts = [_pattern(start) for start in starts]
        self.url_path = url_path  # less any secret
        for start in starts:
            self.url_path = _pattern(start).sub(lambda found: self.concealed(found[0]), self.url_path)
            for cut in (index for index, character in enumerate(start) if index and character == "/"):
                if re.search(_pattern(start[:cut]).pattern + "/*$", url_path, re.IGNORECASE):
                    self._starts.append(_pattern(start[cut:]))

    def __bool__(self) -> bool:
        return bool(self._starts)

    def secret_in(self, path: str) -> str:
        found = self._find(path)
        return found.groups()[-1] if found else ""

    def with_secret(self, path: str, secret: str) -> str:
        if (found := self._find(path)) is None:
            return path
        old, new = found.groups()[-1], quote(secret, safe=":")
        if path.startswith(found[0]) and "%" not in found[0]:
            return path[: found.end() - len(old)] + new + path[found.end() :]
        # Oddly spelled, so it is written out as it was read.
        return _quoted(found[0].removesuffix(old)) + new + _quoted(found.string[found.end() :])

    def concealed(self, path: str) -> str:
        """With a fingerprint in the secret's place. This is all that routes and expressions see."""
        secret = self.secret_in(path).encode(errors="replace")
        return self.with_secret(path, sha256(b"sendgate " + secret).hexdigest()[:12]) if secret else path

    def _find(self, path: str) -> re.Match[str] | None:
        if not self._starts:
            return None
        plain = "/" + "/".join(segments(unquote(path).replace("\\", "/")))
        return next(filter(None, (start.match(plain) for start in self._starts)), None)


def _quoted(path: str) -> str:
    return quote(path, safe="/:@", errors="replace")


def _pattern(start: str) -> re.Pattern[str]:
    return re.compile(re.sub(r"\\\{\w+\\\}", "([^/]+)", re.escape(start)), re.IGNORECASE)

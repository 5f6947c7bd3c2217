"""Encryption of what is stored, and keyed hashes of addresses and credentials.

Both keys come from a random root that the store holds, encrypted under the operator's secret. So a gateway
with the wrong secret finds out at start, and a new secret has one record to rewrite.
"""

import itertools
import os
import secrets
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from hashlib import blake2b
from pathlib import Path

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCMSIV

from gateway import keys
from gateway.clock import NEVER
from gateway.store.base import Store, StoreUnavailable, StoreUnusable, Transaction

SECRET_VARIABLE = "SENDGATE_SECRET_KEY"
OLD_SECRETS_VARIABLE = "SENDGATE_OLD_SECRET_KEYS"

_SHORTEST_SECRET = 16
_NONCE_SIZE = 12
_ROOT_ID_SIZE = 8


class Undecryptable(StoreUnavailable):
    """A record is damaged, or was sealed under a root that the store no longer has."""


class Vault:
    def __init__(self, root: bytes, keyring: bytes = b"", locks: Sequence["Vault"] = ()) -> None:
        self._locks = locks  # the operator's secrets
        # SIV asks of a nonce only that it be new, and stays sound even if it is not.
        self._nonces = itertools.count(secrets.randbits(8 * _NONCE_SIZE - 1))
        self._use(root, keyring)

    def _use(self, root: bytes, keyring: bytes) -> None:
        # SIV, because every gateway of a fleet seals under this one key, for ever.
        self._cipher = AESGCMSIV(blake2b(root, digest_size=32, person=b"seal").digest())
        self._hash = blake2b(key=blake2b(root, digest_size=32, person=b"tag").digest(), digest_size=12)
        self._keyring = keyring

    def seal(self, plain: bytes) -> bytes:
        nonce = next(self._nonces).to_bytes(_NONCE_SIZE)
        return nonce + self._cipher.encrypt(nonce, plain, None)

    def unseal(self, sealed: bytes) -> bytes:
        try:
            return self._cipher.decrypt(sealed[:_NONCE_SIZE], sealed[_NONCE_SIZE:], None)
        except InvalidTag:
            raise Undecryptable("a stored record cannot be decrypted with this key") from None

    def tag(self, text: str, content: bytes = b"") -> str:
        digest = self._hash.copy()
        digest.update(text.encode("utf-8", "surrogatepass") + content)
        return digest.hexdigest()

    def tags(self, texts: Iterable[str]) -> list[str]:
        """`tag` for each, without a call for each."""
        tags, copy = [], self._hash.copy
        for text in texts:
            digest = copy()
            digest.update(text.encode("utf-8", "surrogatepass"))
            tags.append(digest.hexdigest())
        return tags

    async def unlock(self, store: Store) -> bool:
        """Takes the store's root, if a secret opens it. If only an old one does, it is moved to the current one."""
        locks, new_root = self._locks, os.urandom(32)

        def decide(tx: Transaction) -> tuple[bytes, bytes] | None:
            keyring = tx.get(keys.KEYRING)
            if not locks or (opened := _open(keyring, locks) if keyring else (new_root, None)) is None:
                return None
            root, lock = opened
            if keyring is None or lock is not locks[0]:
                tx.put(keys.KEYRING, keyring := _keyring(root, locks[0]), NEVER)
            return root, keyring

        if found := await store.transact(decide):
            self._use(*found)
        return found is not None

    def offer_keyring(self, tx: Transaction) -> bytes | None:
        """The store's keyring. If a Redis server has lost it, None, and gateways that start later find this one."""
        stored = tx.get(keys.KEYRING)
        if stored is None and self._keyring:
            tx.put(keys.KEYRING, self._keyring, NEVER)
            return None
        return stored or b""

    def follow(self, keyring: bytes) -> bool:
        """Whether the store had another root: a gateway that started after the loss made it. It is used from now on."""
        if keyring[:_ROOT_ID_SIZE] == self._keyring[:_ROOT_ID_SIZE]:
            return False
        if (opened := _open(keyring, self._locks)) is None:
            raise Undecryptable("the store is now encrypted under a key that this gateway does not have")
        self._use(opened[0], keyring)
        return True


def _keyring(root: bytes, lock: Vault) -> bytes:
    """It starts with the root's own hash, so that a new secret is not mistaken for a new root."""
    return blake2b(root, digest_size=_ROOT_ID_SIZE, person=b"id").digest() + lock.seal(root)


def _open(keyring: bytes, locks: Sequence[Vault]) -> tuple[bytes, Vault] | None:
    for lock in locks:
        with suppress(Undecryptable):
            return lock.unseal(keyring[_ROOT_ID_SIZE:]), lock
    return None


async def open_vault(store: Store, key_file: Path, environ: Mapping[str, str] = os.environ) -> Vault:
    """Raises StoreUnusable. For a store that is not joined, the vault has a root of its own until `unlock`."""
    current = environ.get(SECRET_VARIABLE, "").strip()
    if current and len(current) < _SHORTEST_SECRET:
        raise StoreUnusable(
            f"{SECRET_VARIABLE} must be random text of at least {_SHORTEST_SECRET} characters"
        )
    if not has_secret(key_file, environ) and await store.get(keys.KEYRING) is None:
        _write_key_file(key_file)
    candidates = [current, _read_key_file(key_file), *environ.get(OLD_SECRETS_VARIABLE, "").split(",")]
    locks = [
        Vault(secret.strip().encode(errors="surrogateescape")) for secret in candidates if secret.strip()
    ]
    vault = Vault(os.urandom(32), locks=locks)
    if store.is_joined and not await vault.unlock(store):
        raise StoreUnusable(
            f"the store is encrypted under another key: set {SECRET_VARIABLE} to the key its other gateways use, "
            f"or restore {key_file}. To change keys, put the old one in {OLD_SECRETS_VARIABLE}"
        )
    return vault


def has_secret(key_file: Path, environ: Mapping[str, str]) -> bool:
    return bool(environ.get(SECRET_VARIABLE, "").strip()) or key_file.exists()


def _read_key_file(path: Path) -> str:
    try:
        return path.read_text()
    except FileNotFoundError:
        return ""
    except (OSError, UnicodeDecodeError) as error:
        raise StoreUnusable(f"cannot read the key file {path}: {error}") from error


def _write_key_file(path: Path) -> None:
    """Whole or not at all, and never over one that another process has just made."""
    draft = path.with_name(f"{path.name}.{os.getpid()}")
    try:
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w") as file:
            file.write(secrets.token_urlsafe(32) + "\n")
            file.flush()
            os.fsync(file.fileno())
        path.hardlink_to(draft)
    except FileExistsError:
        pass
    except OSError as error:
        raise StoreUnusable(
            f"cannot create the key file {path}: {error}; or set {SECRET_VARIABLE}"
        ) from error
    finally:
        if draft.exists():
            draft.unlink()

"""What a command says when the policy file or the store cannot be used."""

from collections.abc import Iterator
from contextlib import contextmanager

import click

from gateway.config import ConfigError
from gateway.store.base import StoreUnavailable, StoreUnusable


@contextmanager
def reported() -> Iterator[None]:
    """For work that is safe to repeat."""
    try:
        yield
    except (ConfigError, StoreUnusable) as error:
        raise click.ClickException(str(error)) from None
    except StoreUnavailable as error:
        raise click.ClickException(f"{error}. Nothing is lost: run this command again") from None

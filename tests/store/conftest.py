from tests.support.connections import connect  # noqa: F401

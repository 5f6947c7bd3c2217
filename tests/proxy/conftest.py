from tests.proxy.test_transparency import upstream

__all__ = ["upstream"]

import pytest
import trustme


@pytest.fixture
def tls(tmp_path, monkeypatch):
    """The policy file's `tls` line, with a certificate that the Python SDKs trust."""
    authority = trustme.CA()
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "server.pem")
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(tmp_path / "ca.pem"))
    return "tls: {cert: server.pem, key: server.pem}\n"

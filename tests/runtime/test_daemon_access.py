import datetime
import ipaddress

import aiohttp
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from fpcg_ml.cli.main import main
from fpcg_ml.errors import FpcgError
from fpcg_ml.runtime.client import AsyncClient
from fpcg_ml.runtime.daemon.access import Access
from fpcg_ml.runtime.daemon.server import Daemon
from fpcg_ml.runtime.daemon.settings import Settings
from tests.runtime.wire import serving

TOKEN = "a token for this test only"


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "192.0.2.1", "localhost.example"])
def test_any_address_but_loopback_is_refused_without_a_token(host, capsys, monkeypatch):
    monkeypatch.delenv("FPCG_TOKEN", raising=False)
    monkeypatch.setattr(Daemon, "start", lambda self: pytest.fail("it must refuse before it listens"))
    assert main(["serve", "default", "--host", host]) == 1
    assert "needs a token" in capsys.readouterr().err


def test_a_short_token_is_refused():
    with pytest.raises(FpcgError, match="at least 16"):
        Access(Settings(token="1234"))


@pytest.mark.parametrize(
    ("header", "on_loopback", "on_a_network"),
    [
        ("127.0.0.1:8765", True, True),
        ("LOCALHOST:1", True, True),
        ("[::1]:8765", True, True),
        ("ward.example:8765", True, True),
        ("192.0.2.1:8765", False, True),
        ("rebound.example", False, False),
        ("127.0.0.1.rebound.example", False, False),
        ("[", False, False),
        ("", False, False),
    ],
)
def test_the_host_rule(header, on_loopback, on_a_network):
    for host, expected in (("127.0.0.1", on_loopback), ("192.0.2.1", on_a_network)):
        assert (
            Access(Settings(host=host, token=TOKEN, allowed_hosts=("ward.example",))).accepts_host(header)
            is expected
        )


async def test_foreign_hosts_and_origins_are_turned_away(bundle):
    async with serving(bundle, allowed_origins=("https://ward.example",)) as wire:
        for path in ("/", "/health", "/metrics", "/v1/streams"):
            assert (await wire.get(path))[0] == 200
            assert (await wire.get(path, Host="rebound.example"))[0] == 403
        for path in ("/v1/stream", "/v1/watch"):
            for origin in ("https://other.example", "null", "http://127.0.0.1:1"):
                with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
                    await wire.http.ws_connect(wire.url + path, origin=origin)
            for origin in (wire.url, "https://ward.example"):
                await (await wire.http.ws_connect(wire.url + path, origin=origin)).close()


async def test_a_token_guards_all_data(bundle):
    async with serving(bundle, token=TOKEN) as wire:
        for path in ("/metrics", "/v1/streams"):
            assert (await wire.get(path))[0] == (await wire.get(path, Authorization="Bearer wrong"))[0] == 401
            assert (await wire.get(path, Authorization=f"Bearer {TOKEN}"))[0] == 200
        assert await wire.get("/health") == (200, {"status": "ok"})
        for path, welcome in (("/v1/stream", "ready"), ("/v1/watch", "update")):
            for wrong in (None, "wrong", "\ud800", 7):
                assert (await wire.greet(path, token=wrong))[1]["code"] == "unauthorized"
            assert (await wire.greet(path, token=TOKEN))[1]["type"] == welcome


def write_certificate(path):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name, day = x509.Name.from_rfc4514_string("CN=test"), datetime.timedelta(1)
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    certificate = builder.add_extension(address, critical=False).sign(key, hashes.SHA256())
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    path.write_bytes(
        certificate.public_bytes(pem) + key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
    )


async def test_tls_serves_the_clients_that_trust_its_certificate(bundle, recording, tmp_path):
    write_certificate(tmp_path / "test.pem")
    async with serving(bundle, token=TOKEN, tls_cert=tmp_path / "test.pem") as wire:
        assert wire.url.startswith("https://")
        async with AsyncClient(
            wire.url, "bed", recording.layout, token=TOKEN, ca_file=tmp_path / "test.pem"
        ) as client:
            await client.send(recording.signals[:, :100])
            assert client.last_ack["next_sample"] == 100
        with pytest.raises(FpcgError, match="certificate"):
            await AsyncClient(wire.url, "bed", recording.layout, token=TOKEN).__aenter__()
    with pytest.raises(FpcgError, match="Cannot load the certificate"):
        Daemon(Settings(tls_cert=bundle))


async def test_a_port_in_use_is_explained(bundle):
    async with serving(bundle) as wire:
        with pytest.raises(FpcgError, match="Choose another --port"):
            await Daemon(Settings(str(bundle), port=int(wire.url.rpartition(":")[2]))).start()

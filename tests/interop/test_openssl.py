"""The OpenSSL commands of docs/security.md, run as they are written there."""

import re
import signal
import socket
import ssl
import subprocess
import tempfile
import unittest
from pathlib import Path

from harness import BINARY, HOST, free_ports, wait_for

MANUAL = Path(__file__).parents[2] / "docs/security.md"
# Its bus has no port, so a client that is let in gets exception 0A.
REQUEST = bytes.fromhex("0001 0000 0006 01 03 0000 0001")
REPLY = bytes.fromhex("0001 0000 0003 01 83 0A")
BY_CA = "-CA ca.pem -CAkey ca.key"
SERVER = (
    "-subj /CN=gateway -addext subjectAltName=IP:192.168.10.2"
    " -keyout server.key -out server.pem"
)
RSA = "openssl req -x509 -nodes -addext basicConstraints=CA:FALSE -newkey rsa"


def is_served(folder: Path, port: int, name: str) -> bool:
    context = ssl.create_default_context(cafile=folder / "server.pem")
    context.set_ciphers("DEFAULT:@SECLEVEL=1")  # For a key that is too short.
    context.load_cert_chain(folder / f"{name}.pem", folder / f"{name}.key")
    with socket.create_connection((HOST, port), timeout=10) as tcp:
        try:
            with context.wrap_socket(tcp, server_hostname="192.168.10.2") as tls:
                tls.sendall(REQUEST)
                return tls.recv(100) == REPLY
        except (ssl.SSLError, ConnectionError):
            return False


class OpenSsl(unittest.TestCase):
    def setUp(self) -> None:
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.config = self.folder / "rtugate.toml"
        self.log = self.folder / "rtugate.log"
        [self.port] = free_ports(1)
        self.config.write_text(
            f'''http.address = "off"
            bus.main.device = "{self.folder}/absent"
            [listener.tls]
            address = "{HOST}:{self.port}"
            protocol = "tls"
            certificate = "server.pem"
            private_key = "server.key"
            client_certificates = "clients.pem"
            client_ca = "ca.pem"
            '''
        )

    def make(self, *more: str) -> None:
        """Runs the manual's commands, and then `more`."""
        blocks = re.findall(r"```sh\n(.*?)```", MANUAL.read_text(), re.DOTALL)
        script = "\n".join([*blocks, *more])
        subprocess.run(
            ["sh", "-ec", script], cwd=self.folder, check=True, capture_output=True
        )

    def check(self, code: int) -> str:
        command: list[str | Path] = [BINARY, "check", "--config", self.config]
        done = subprocess.run(
            command, env={}, check=False, capture_output=True, text=True
        )
        self.assertEqual(done.returncode, code, done.stderr)
        return done.stderr

    def start(self) -> subprocess.Popen[bytes]:
        command: list[str | Path] = [BINARY, "run", "--config", self.config]
        output = self.enterContext(self.log.open("wb"))
        gateway = self.enterContext(subprocess.Popen(command, stderr=output, env={}))
        self.addCleanup(gateway.kill)
        self.await_log("does not exist")
        return gateway

    def await_log(self, words: str) -> None:
        wait_for(lambda: words in self.log.read_text(), self.log)

    def served(self, *names: str) -> list[str]:
        return [name for name in names if is_served(self.folder, self.port, name)]

    def test_the_manual_draws_no_warning(self) -> None:
        self.make()
        self.assertEqual(self.check(0), "")

    def test_self_signed_clients_are_served_and_a_revoked_one_is_not(self) -> None:
        self.make(
            "new -subj /CN=plain -keyout plain.key -out plain.pem",
            "cat plain.pem >> ca.pem",
            "new -subj /CN=plain -keyout stranger.key -out stranger.pem",
        )
        self.assertIn("CN=plain may be a client", self.check(0))
        gateway = self.start()
        names = ["manager", "panel", "plain", "stranger"]
        self.assertEqual(self.served(*names), ["manager", "panel", "plain"])
        self.config.write_text(self.config.read_text() + 'client_crl = "crl.pem"')
        gateway.send_signal(signal.SIGHUP)
        self.await_log("reloaded")
        self.assertEqual(self.served(*names), ["panel", "plain"])

    def test_ecdsa_with_sha512_is_named_and_listing_cures_it(self) -> None:
        self.make(
            f"leaf {BY_CA} -sha512 -subj /CN=a -keyout issued.key -out issued.pem",
            f"leaf {BY_CA} -sha512 -subj /CN=b -keyout listed.key -out listed.pem",
            f"leaf {BY_CA} -sha512 {SERVER}",
            "cat listed.pem >> clients.pem; cat ca.pem >> server.pem",
        )
        self.assertIn("CN=gateway is signed by ECDSA with SHA-512", self.check(0))
        self.start()
        self.assertEqual(self.served("issued", "listed"), ["listed"])
        self.await_log("in its chain is signed by ECDSA with SHA-512")

    def test_an_rsa_key_that_is_too_short_for_a_client_is_named(self) -> None:
        self.make(
            f"{RSA}:1024 {BY_CA} -subj /CN=a -keyout short.key -out short.pem",
            f"{RSA}:2560 {BY_CA} -subj /CN=b -keyout odd.key -out odd.pem",
            f"{RSA}:3072 {SERVER}",
        )
        self.start()
        self.assertEqual(self.served("short", "odd"), ["odd"])
        self.await_log("its key is RSA of 1024 bits")

    def test_an_rsa_key_that_the_gateway_cannot_sign_with_is_named(self) -> None:
        for bits in [2560, 5120]:
            self.make(f"{RSA}:{bits} {SERVER}", "rm index.txt")
            self.assertRegex(self.check(2), f"server.key.*RSA of {bits} bits.*or 4096")

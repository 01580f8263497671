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


def is_served(folder: Path, port: int, name: str) -> bool:
    context = ssl.create_default_context(cafile=folder / "ca.pem")
    context.load_cert_chain(folder / f"{name}.pem", folder / f"{name}.key")
    with socket.create_connection((HOST, port), timeout=10) as tcp:
        try:
            with context.wrap_socket(tcp, server_hostname="192.168.10.2") as tls:
                tls.sendall(REQUEST)
                return tls.recv(100) == REPLY
        except (ssl.SSLError, ConnectionError):
            return False


class OpenSsl(unittest.TestCase):
    def test_self_signed_clients_are_served_and_a_revoked_one_is_not(self) -> None:
        folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        blocks = re.findall(r"```sh\n(.*?)```", MANUAL.read_text(), re.DOTALL)
        plain = "new -subj /CN=plain -keyout plain.key -out plain.pem; cat plain.pem >> ca.pem"
        stranger = "new -subj /CN=plain -keyout stranger.key -out stranger.pem"
        script = "\n".join([*blocks, plain, stranger])
        subprocess.run(
            ["sh", "-ec", script], cwd=folder, check=True, capture_output=True
        )

        [port] = free_ports(1)
        config, log = folder / "rtugate.toml", folder / "rtugate.log"
        config.write_text(
            f'''http.address = "off"
            bus.main.device = "{folder}/absent"
            [listener.tls]
            address = "{HOST}:{port}"
            protocol = "tls"
            certificate = "server.pem"
            private_key = "server.key"
            client_ca = "ca.pem"
            '''
        )
        command: list[str | Path] = [BINARY, "run", "--config", config]
        output = self.enterContext(log.open("wb"))
        gateway = self.enterContext(subprocess.Popen(command, stderr=output, env={}))
        self.addCleanup(gateway.kill)
        wait_for(lambda: "does not exist" in log.read_text(), log)

        def served() -> list[str]:
            names = ["manager", "panel", "plain", "stranger"]
            return [name for name in names if is_served(folder, port, name)]

        self.assertEqual(served(), ["manager", "panel", "plain"])
        config.write_text(config.read_text() + 'client_crl = "crl.pem"')
        gateway.send_signal(signal.SIGHUP)
        wait_for(lambda: "reloaded" in log.read_text(), log)
        self.assertEqual(served(), ["panel", "plain"])

"""Runs an image as an engine would with `--device`: its files, user, command and health check.

packaging/test-docker starts this as root, in new mount and network namespaces.
"""

import json
import os
import socket
import subprocess
import sys
import threading
import time
import tty
from pathlib import Path

import slave

DIALOUT = 20
root = Path(sys.argv[1])
image = json.loads(Path(sys.argv[2]).read_text())["Docker"]["config"]
uid, gid = map(int, image["User"].split(":"))
assert uid != 0, "the image runs as root"


def start(command: list[str]) -> "subprocess.Popen[bytes]":
    chroot = ["/usr/sbin/chroot", f"--userspec={uid}:{gid}", "--groups=", str(root)]
    return subprocess.Popen([*chroot, *command], env={"RTUGATE_DEVICE": "/dev/ttyUSB0"})


def healthy() -> bool:
    return start(image["Healthcheck"]["Test"][1:]).wait() == 0


def plug_device() -> None:
    """A pty that belongs to root and dialout, as a serial port does."""
    far, near = os.openpty()
    tty.setraw(near)
    os.fchown(near, 0, DIALOUT)
    os.fchmod(near, 0o660)
    device = root / "dev/ttyUSB0"
    device.parent.mkdir(exist_ok=True)
    device.touch()
    subprocess.run(["mount", "--bind", os.ttyname(near), device], check=True)
    slave.attach(os.fdopen(far, "r+b", buffering=0))


def serve_names(server: socket.socket) -> None:
    """Answers each DNS question for an IPv4 address with 127.0.0.1, and others with none."""
    while True:
        query, asker = server.recvfrom(512)
        question = query[12 : query.index(0, 12) + 5]
        record = bytes.fromhex("c00c 0001 0001 00000000 0004 7f000001")
        records = [record] if question[-4:-2] == b"\0\1" else []
        head = query[:2] + bytes([0x81, 0x80, 0, 1, 0, len(records), 0, 0, 0, 0])
        server.sendto(b"".join([head, question, *records]), asker)


def check_names() -> None:
    """An engine gives a container these two files, and no nsswitch.conf and no libraries."""
    (root / "etc").mkdir(exist_ok=True)
    (root / "etc/hosts").write_text("127.0.0.1 in-hosts\n")
    (root / "etc/resolv.conf").write_text("nameserver 127.0.0.1\n")
    names = socket.socket(type=socket.SOCK_DGRAM)
    names.bind(("127.0.0.1", 53))
    threading.Thread(target=serve_names, args=(names,), daemon=True).start()
    with socket.create_server(("127.0.0.1", 4196)) as converter:
        converter.settimeout(20)
        for name in ["in-hosts", "in-dns.test"]:
            read = ["read", "holding", "7", "--device", f"rtu-over-tcp://{name}:4196"]
            client = start(image["Entrypoint"] + read)
            slave.attach(socket.SocketIO(converter.accept()[0], "rwb"))
            assert client.wait(20) == 0, f"{name} was not reached"


subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
# Docker sets this in each container's own network namespace, which is what this one is.
Path("/proc/sys/net/ipv4/ip_unprivileged_port_start").write_text("0")
plug_device()
assert not healthy(), "healthy before the gateway has started"
gateway = start(image["Entrypoint"] + image["Cmd"])
try:
    limit = time.monotonic() + 20
    while not healthy():
        assert time.monotonic() < limit, "the gateway never became healthy"
        time.sleep(0.5)
    with socket.create_connection(("127.0.0.1", 502), timeout=20) as client:
        client.sendall(bytes.fromhex("0001 0000 0006 02 03 0007 0001"))
        reply = client.makefile("rb").read(11)
    assert reply == bytes.fromhex(f"0001 0000 0005 02 03 02 {slave.value(2, 7):04x}"), (
        reply
    )
    gateway.terminate()
    assert gateway.wait(20) == 0
finally:
    gateway.kill()
check_names()
print(
    f"The image served a request on port 502 as user {uid}, and its health check works."
)
print("It resolves names from /etc/hosts and from DNS.")

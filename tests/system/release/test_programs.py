"""Each released program on an emulated machine of its kind, between mbpoll and a serial slave."""

import os
import shutil
import time
import unittest
from pathlib import Path

import slave
from machine import WORK, Image, Machine, host, qemu

DIST = Path(os.environ["SYSTEM_DIST"])
TARBALL, PACKAGE = "/tarball/rtugate", "/package/usr/bin/rtugate"
SITE = """
[bus.main]
device = "{device}"
timeout = "5s"
[listener.plain]
address = "127.0.0.1:502"
[listener.secure]
protocol = "tls"
address = "127.0.0.1:802"
certificate = "/leaf.pem"
private_key = "/leaf.key"
client_ca = "/ca.pem"
"""


def make_certificates(folder: Path) -> None:
    """An authority, and one certificate from it for both ends."""
    leaf = ["-CA", folder / "ca.pem", "-CAkey", folder / "ca.key"]
    leaf += ["-addext", "basicConstraints=CA:FALSE"]
    for name, options in (("ca", []), ("leaf", leaf)):
        key = folder / f"{name}.key"
        host("openssl", "ecparam", "-genkey", "-name", "prime256v1", "-out", key)
        options = [*options, "-key", key, "-out", folder / f"{name}.pem"]
        host("openssl", "req", "-x509", "-subj", f"/CN={name}", *options)


class Platform:
    """The tests of every platform. A subclass describes its machine."""

    name: str
    debian: str
    cpu: str
    device = "/dev/ttyAMA0"

    @classmethod
    def setUpClass(cls) -> None:
        image = Image(cls.debian)
        clients = WORK / f"clients-{cls.debian}"
        shutil.copytree(clients, image.root, symlinks=True, dirs_exist_ok=True)
        (tarball,) = DIST.glob(f"rtugate-*-{cls.name}.tar.gz")
        (image.root / "tarball").mkdir()
        host(
            "tar", "-xf", tarball, "--strip-components=1", "-C", image.root / "tarball"
        )
        for package in DIST.glob(f"rtugate_*_{cls.debian}.deb"):
            host("dpkg-deb", "--raw-extract", package, image.root / "package")
        make_certificates(image.root)
        cls.vm = Machine(cls.board(image), ["line"])
        cls.addClassCleanup(cls.vm.stop)
        cls.vm.run(f"date -s @{int(time.time())} && grep -q '{cls.cpu}' /proc/cpuinfo")
        cls.vm.write("/site.toml", SITE.format(device=cls.device))

    def start(self, program: str, flags: str, log: str) -> None:
        wait = f"echo $! >{log}.pid; wait $!; echo exit $?"
        self.vm.run(f"({program} run {flags} & {wait}) >{log} 2>&1 &")
        self.addCleanup(self.stop, log)
        health = f"{program} health {flags} && echo healthy || cat {log}"
        self.vm.wait_for("healthy", health)

    def stop(self, log: str) -> None:
        self.vm.run(f"kill $(cat {log}.pid)")
        self.assertIn("exit 0", self.vm.wait_for("exit ", f"cat {log}"))

    def check_poll(self, port: int, unit: int, offset: int) -> None:
        poll = f"mbpoll -1 -0 -o 10 -p {port} -a {unit} -r {offset} 127.0.0.1"
        self.assertRegex(
            self.vm.run(poll), rf"\[{offset}\]:\s+{slave.value(unit, offset)}\b"
        )

    def check_serves(self, program: str) -> None:
        self.start(program, "--config /site.toml", "/tmp/log")
        for unit, offset in [(1, 7), (30, 400)]:
            self.check_poll(502, unit, offset)

        # The cryptography has assembly code for each kind of processor.
        request = bytes.fromhex("0001 0000 0006 02 03 0009 0001")
        reply = bytes.fromhex(f"0001 0000 0005 02 03 02 {slave.value(2, 9):04x}")
        client = "openssl s_client -quiet -connect 127.0.0.1:802 -cert /leaf.pem -key /leaf.key"
        escaped = "".join(f"\\{byte:03o}" for byte in request)
        self.vm.run(f"printf '{escaped}' | {client} >/tmp/reply 2>/tmp/tls &")
        self.vm.wait_for(reply.hex(" "), "od -An -tx1 /tmp/reply; cat /tmp/tls")

        metrics = self.vm.run("wget -qO- http://127.0.0.1:9502/metrics")
        self.assertRegex(metrics, r"(?m)^process_resident_memory_bytes [1-9]")

    def test_the_static_program_serves_tcp_tls_and_metrics(self) -> None:
        self.check_serves(TARBALL)

    def test_the_static_program_needs_no_other_file(self) -> None:
        self.assertIn("rtugate", self.vm.run("chroot /tarball /rtugate --version"))

    def test_the_static_program_resolves_names_without_the_systems_modules(
        self,
    ) -> None:
        self.start(TARBALL, "--config /site.toml", "/tmp/log")
        # A program that went by this line would find no name.
        self.vm.write(
            "/etc/nsswitch.conf", "hosts: absent [UNAVAIL=return] files dns\n"
        )
        self.addCleanup(self.vm.run, "rm /etc/nsswitch.conf")
        self.vm.write("/etc/hosts", "127.0.0.1 in-hosts\n")
        self.vm.write("/etc/resolv.conf", "nameserver 127.0.0.1\n")
        self.vm.write("/tmp/data", ".test:127.0.0.1\n+in-dns.test:127.0.0.1\n")
        self.vm.run("cd /tmp && tinydns-data")
        self.vm.run(
            "ROOT=/tmp IP=127.0.0.1 UID=1 GID=1 /usr/sbin/tinydns >/tmp/dns 2>&1 &"
        )
        self.vm.wait_for("starting", "cat /tmp/dns")
        for port, name in enumerate(("in-hosts", "in-dns.test"), 1502):
            read = self.vm.run(f"{TARBALL} read --gateway {name} --unit 4 holding 5")
            self.assertIn(str(slave.value(4, 5)), read.split())
            flags = f"--listen 127.0.0.1:{port} --http 127.0.0.1:1{port}"
            self.start(TARBALL, f"--device tcp://{name}:502 {flags}", f"/tmp/{name}")
            self.check_poll(port, 5, 6)


class Packaged(Platform):
    def test_the_packaged_program_serves_tcp_tls_and_metrics(self) -> None:
        self.check_serves(PACKAGE)


def virt(system: str, cpu: str, image: Image) -> list:
    board = [*qemu(system), "-M", "virt,highmem=off", "-cpu", cpu, *image.options()]
    return [*board, "-serial", "chardev:line", "-device", "pci-serial,chardev=console"]


class Amd64(Packaged, unittest.TestCase):
    name, debian, cpu, device = "amd64", "amd64", "QEMU Virtual CPU", "/dev/ttyS1"

    @staticmethod
    def board(image: Image) -> list:
        ports = ["-serial", "chardev:console", "-serial", "chardev:line"]
        return [*qemu("x86_64"), *image.options(), *ports]


class Arm64(Packaged, unittest.TestCase):
    """A Cortex-A53, as in the Pi 3."""

    name, debian, cpu = "arm64", "arm64", "CPU part.*0xd03"

    @staticmethod
    def board(image: Image) -> list:
        return virt("aarch64", "cortex-a53", image)


class Armv7(Packaged, unittest.TestCase):
    """A Cortex-A7, as in the Pi 2."""

    name, debian, cpu = "armv7", "armhf", "CPU part.*0xc07"

    @staticmethod
    def board(image: Image) -> list:
        return virt("arm", "cortex-a7", image)

    def test_the_package_accepts_this_board(self) -> None:
        self.vm.run("/package/DEBIAN/preinst install")


class Armv6(Platform, unittest.TestCase):
    """The first Pi Zero, with its ARM1176. The console is on its mini UART."""

    name, debian, cpu = "armv6", "armel", "CPU part.*0xb76"

    @staticmethod
    def board(image: Image) -> list:
        tree = image.folder / "board.dtb"
        shutil.copy(next(image.packages.glob("**/bcm2835-rpi-zero.dtb")), tree)
        host("fdtput", "-t", "s", tree, "/soc/serial@7e215040", "status", "okay")
        # QEMU lacks the power controller behind this node.
        host("fdtput", "-t", "s", tree, "/soc/watchdog@7e100000", "status", "disabled")
        host("fdtput", "-t", "s", tree, "/chosen", "rng-seed", os.urandom(32).hex())
        (package,) = DIST.glob("rtugate_*_armhf.deb")
        host("dpkg-deb", "--control", package, image.root / "armhf")
        options = image.options(
            "console=ttyS1 agent_tty=ttyS1 random.trust_bootloader=on"
        )
        ports = ["-serial", "chardev:line", "-serial", "chardev:console"]
        return [
            *qemu("arm"),
            "-M",
            "raspi0",
            "-m",
            "512",
            "-dtb",
            tree,
            *options,
            *ports,
        ]

    def test_the_armhf_package_refuses_this_board_and_names_the_tarball(self) -> None:
        status, output = self.vm.attempt("/armhf/preinst install")
        self.assertEqual((status, "armv6 tarball" in output), (1, True), output)

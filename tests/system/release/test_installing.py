"""The released amd64 package and tarball on a minimal Debian, under real systemd."""

import os
import unittest
from pathlib import Path

from machine import Image, Machine, debian_pc, put

DIST = Path(os.environ["SYSTEM_DIST"])
FILE = "/etc/rtugate/rtugate.toml"
UNIT = "/usr/lib/systemd/system/rtugate.service"
OLD_UNIT = "/etc/systemd/system/rtugate.service.old"
ENABLED = "/etc/systemd/system/multi-user.target.wants/rtugate.service"
HEALTH = "curl -s http://127.0.0.1:9502/healthz"
SITE = """# The boiler room.
[bus.main]
device = "/dev/ttyS1"
baud = 19200
mode = "8E1"
timeout = "5s"

[listener.scada]
address = "0.0.0.0:502"
read_only = true

[slave.moved]
unit = 9
address = 2
"""


def settings(printed: str) -> set[tuple[str, str]]:
    """Each line that `rtugate check` prints, with its table."""
    found, table = set(), ""
    for line in printed.splitlines():
        table = line if line.startswith("[") else table
        if line and not line.startswith("#"):
            found.add((table, line))
    return found


class Installing(unittest.TestCase):
    @classmethod
    def setUpClass(cls) -> None:
        image = Image("amd64")
        (package,) = DIST.glob("rtugate_*_amd64.deb")
        (tarball,) = DIST.glob("rtugate-*-amd64.tar.gz")
        put(Path(os.environ["SYSTEM_OLD_DEB"]), image.root / "overlay/old.deb")
        put(package, image.root / "overlay/new.deb")
        put(tarball, image.root / "overlay/new.tar.gz")
        cls.vm = Machine(debian_pc(image), ["uart"])
        cls.addClassCleanup(cls.vm.stop)
        cls.vm.run("mkdir /new && tar -xf /new.tar.gz --strip-components=1 -C /new")

    def set_up_site(self) -> None:
        self.vm.write(FILE, SITE)
        self.vm.run("systemctl enable --now rtugate")
        self.check_site()

    def check_site(self) -> None:
        self.vm.wait_for("ok", HEALTH)
        self.assertEqual(self.vm.run(f"cat {FILE}"), SITE.strip())
        self.vm.run("systemctl is-enabled rtugate")
        self.vm.check_read(1, 7)
        self.vm.check_read(9, 5, address=2)
        status, output = self.vm.attempt("rtugate write --unit 1 holding 0 1")
        self.assertEqual((status, "01" in output), (1, True), output)

    def pid(self) -> str:
        return self.vm.run("systemctl show rtugate --value -p MainPID")

    def check_runs_the_installed_program(self) -> None:
        # The link to a program that was replaced ends in "(deleted)".
        program = self.vm.run(f"readlink /proc/{self.pid()}/exe")
        self.assertEqual(program, "/usr/bin/rtugate")

    def test_an_upgrade_from_the_last_release_keeps_a_running_site(self) -> None:
        self.addCleanup(self.vm.run, "dpkg --purge rtugate")
        self.vm.run("dpkg -i /old.deb")
        self.set_up_site()
        before = settings(self.vm.run("rtugate check"))
        # With no input, a question about the edited file would fail.
        self.vm.run("dpkg -i /new.deb </dev/null")
        self.check_runs_the_installed_program()
        self.check_site()
        self.assertEqual(before - settings(self.vm.run("rtugate check")), set())
        self.assertIn("Use apt", self.vm.attempt("/new/install")[1])

    def test_an_upgrade_leaves_an_untouched_file_alone_until_a_purge(self) -> None:
        self.addCleanup(self.vm.run, "dpkg --purge rtugate")
        self.vm.run("dpkg -i /old.deb")
        before = self.vm.run(f"cat {FILE}")
        self.vm.run("dpkg -i /new.deb </dev/null && ! systemctl is-active rtugate")
        self.assertEqual(self.vm.run(f"cat {FILE}"), before)
        self.assertEqual(self.vm.run("ls /etc/rtugate"), "rtugate.toml")
        self.vm.run("dpkg --purge rtugate && test ! -e /etc/rtugate")

    def test_an_enabled_service_returns_after_a_removal_but_not_after_a_stop(
        self,
    ) -> None:
        self.addCleanup(self.vm.run, "dpkg --purge rtugate")
        self.vm.run("dpkg -i /new.deb")
        self.set_up_site()
        self.vm.run("dpkg --remove rtugate && ! pgrep -x rtugate")
        self.assertNotIn("rtugate setup", self.vm.run("dpkg -i /new.deb"))
        self.check_site()
        self.vm.run("systemctl stop rtugate && dpkg -i /new.deb")
        self.vm.run("! systemctl is-active rtugate")

    def test_the_package_takes_over_from_the_tarball(self) -> None:
        self.addCleanup(self.vm.run, f"dpkg --purge rtugate && rm -f {OLD_UNIT}")
        self.vm.run("/new/install")
        self.set_up_site()
        self.assertIn(OLD_UNIT, self.vm.run("dpkg -i /new.deb </dev/null"))
        unit = self.vm.run("systemctl show rtugate --value -p FragmentPath")
        self.vm.run(f"test {unit} -ef {UNIT} && test {ENABLED} -ef {UNIT}")
        self.check_runs_the_installed_program()
        self.check_site()
        left = self.vm.run("find /etc /usr/local -name '*rtugate*' -type f")
        self.assertEqual(set(left.split()), {FILE, OLD_UNIT})

    def test_the_tarball_takes_over_from_a_removed_package(self) -> None:
        self.addCleanup(self.vm.run, "/new/install --remove && rm -r /etc/rtugate")
        self.vm.run("dpkg -i /new.deb")
        self.set_up_site()
        self.vm.run("dpkg --remove rtugate && /new/install && dpkg --purge rtugate")
        self.check_site()

    def test_the_tarball_installs_upgrades_and_removes_a_service(self) -> None:
        self.addCleanup(self.vm.run, "/new/install --remove && rm -r /etc/rtugate")
        self.assertIn("sudo rtugate setup", self.vm.run("/new/install"))
        self.vm.run("! systemctl is-active rtugate && rtugate check")
        self.set_up_site()
        before = self.pid()
        self.vm.run("/new/install")
        self.assertNotEqual(self.pid(), before)
        self.check_site()
        self.vm.run("/new/install --remove && ! pgrep -x rtugate")
        left = self.vm.run("find /etc /usr -name '*rtugate*' ! -type d")
        self.assertEqual(left, FILE)

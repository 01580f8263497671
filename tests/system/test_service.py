"""The amd64 package on a minimal Debian, under real systemd."""

import os
import re
import time
import unittest
from pathlib import Path
from typing import ClassVar

import slave
from machine import Image, Machine, debian_pc, host, put

FILE = "/etc/rtugate/rtugate.toml"
DEFAULT = "/usr/share/rtugate/rtugate.toml"
UNIT = "/usr/lib/systemd/system/rtugate.service"
BUS = '[bus.main]\ndevice = "/dev/ttyS1"\ntimeout = "5s"\n'
INSTALL = "dpkg -i /first.deb && systemctl enable rtugate"
METRICS = "curl -s http://127.0.0.1:9502/metrics"
STATUS = "curl -s http://127.0.0.1:9502/api/status"
HEALTH = "curl -s http://127.0.0.1:9502/healthz"


def make_overlay(image: Image) -> None:
    """The package, a later version of it with another default file, and a certificate."""
    overlay, later = image.root / "overlay", image.folder / "later"
    put(Path(os.environ["SYSTEM_DEB"]), overlay / "first.deb")
    host("dpkg-deb", "--raw-extract", overlay / "first.deb", later)
    host("sed", "-i", "/^Version:/s/$/+1/", later / "DEBIAN/control")
    host("sed", "-i", "1i# A later default.", f"{later}{DEFAULT}")
    host(
        "dpkg-deb",
        "--root-owner-group",
        "-Znone",
        "--build",
        later,
        overlay / "later.deb",
    )
    key = overlay / "key.pem"
    host("openssl", "ecparam", "-genkey", "-name", "prime256v1", "-noout", "-out", key)
    host(
        "openssl",
        "req",
        "-x509",
        "-key",
        key,
        "-subj",
        "/CN=test",
        "-out",
        overlay / "cert.pem",
    )


class Service(unittest.TestCase):
    vm: ClassVar[Machine]

    @classmethod
    def setUpClass(cls) -> None:
        image = Image("amd64")
        # Out of modprobe's sight, so that they are loaded only when a test says so.
        image.add_modules("overlay/usb", "xhci_pci", "ftdi_sio")
        image.add_modules("overlay/gpio", "gpio_pci_idio_16")
        make_overlay(image)
        board = debian_pc(image)
        board += ["-device", "qemu-xhci", "-device", "usb-serial,chardev=usb"]
        board += ["-device", "lsi53c895a"]
        cls.vm = Machine(board, ["uart", "usb"])
        cls.addClassCleanup(cls.vm.stop)
        # QEMU's PC has no GPIO. This driver is content with the RAM of that SCSI card as registers.
        cls.vm.run("cd /gpio && xargs -n 1 insmod <order")
        cls.vm.run(
            "echo 1000 0012 >/sys/bus/pci/drivers/pci-idio-16/new_id && udevadm settle"
        )
        cls.vm.run("test $(stat -c %G /dev/gpiochip0) = root")
        cls.vm.run(f"! getent group gpio && {INSTALL}")

    def restart(self, configuration: str) -> None:
        self.vm.write(FILE, configuration)
        self.vm.run("systemctl restart rtugate")

    def start(self, configuration: str = BUS) -> None:
        self.restart(configuration)
        self.vm.wait_for("ok", HEALTH)

    def show(self, name: str) -> str:
        return self.vm.run(f"systemctl show rtugate --value -p {name}")

    def await_log(self, priority: str, text: str) -> str:
        """The line with `text` that this run of the service logs at exactly this priority."""
        run = f"_SYSTEMD_INVOCATION_ID={self.show('InvocationID')}"
        log = self.vm.wait_for(
            text, f"journalctl --all -o cat -p {priority}..{priority} {run}"
        )
        return next(line for line in log.splitlines() if text in line)

    def test_an_installation_leads_through_setup_to_a_first_reading(self) -> None:
        self.vm.run("dpkg --purge rtugate")
        self.assertIn("sudo rtugate setup", self.vm.run("dpkg -i /first.deb"))
        self.vm.run(f"cmp {FILE} {DEFAULT}")
        self.assertEqual(self.show("ActiveState"), "inactive")

        options = "--device /dev/ttyS1 --units 2-3 --timeout 5s"
        printed = self.vm.run(f"rtugate setup --yes {options}")
        self.assertEqual(self.show("UnitFileState"), "enabled")
        self.assertEqual(self.vm.run(f"grep ^unit {FILE}"), "unit = 2\nunit = 3")
        self.vm.wait_for("ok", HEALTH)
        (read,) = re.findall(r"^ +(rtugate read .*)", printed, re.MULTILINE)
        self.vm.wait_for(str(slave.value(2, 0)), read)

    def test_it_serves_port_502_without_root(self) -> None:
        self.start()
        self.vm.check_read(1, 7)
        process = f"/proc/{self.show('MainPID')}"
        self.assertEqual(self.vm.run(f"stat -c %U {process}/"), "rtugate")
        status = self.vm.run(f"cat {process}/status")
        self.assertIn(
            f"CapEff:\t{1 << 10:016x}", status, "more than CAP_NET_BIND_SERVICE"
        )
        self.assertIn("Seccomp:\t2", status)
        self.vm.wait_for("Ports open: 1 of 1", "systemctl status rtugate | cat")

    def test_a_name_resolves_in_the_sandbox(self) -> None:
        # A second gateway, outside the sandbox, stands in for a device on the network.
        far = "--device /dev/ttyS1 --timeout 5s --listen 127.0.0.1:1502 --http off"
        self.vm.run("systemctl stop rtugate && echo 127.0.0.1 inverter >>/etc/hosts")
        self.vm.run(f"systemd-run --unit far rtugate run {far}")
        self.addCleanup(self.vm.run, "systemctl stop far")
        self.start('[bus.main]\ndevice = "tcp://inverter:1502"\ntimeout = "10s"\n')
        self.vm.check_read(1, 7)

    def test_the_sandbox_leaves_it_its_metrics_priorities_timers_and_descriptors(
        self,
    ) -> None:
        self.start(BUS + "[listener.many]\nmax_clients = 20000\n")
        metrics = dict(
            re.findall(r"^process_(\w+) (\S+)", self.vm.run(METRICS), re.MULTILINE)
        )
        for name in (
            "start_time_seconds",
            "resident_memory_bytes",
            "open_fds",
            "threads",
        ):
            self.assertGreater(float(metrics[name]), 0, name)
        self.assertIn("cpu_seconds_total", metrics)
        self.assertGreater(float(metrics["max_fds"]), 20000)
        pid = self.show("MainPID")
        threads = self.vm.run(f"ps -L -o comm=,nice= -p {pid}")
        self.assertRegex(threads, r"rtugate +-5\b")
        self.assertRegex(threads, r"background +10\b")
        slacks = self.vm.run(
            f"for t in $(ls /proc/{pid}/task); do cat /proc/$t/timerslack_ns; done"
        )
        self.assertIn("1", slacks.split())

    def test_the_journal_has_priorities_and_no_colour_or_second_timestamp(self) -> None:
        self.restart(BUS.replace("ttyS1", "missing"))
        self.assertRegex(self.await_log("info", "bridging"), r"^rtugate \d[^\x1b]*$")
        self.await_log("err", "/dev/missing does not exist")
        self.vm.wait_for("Ports open: 0 of 1", "systemctl status rtugate | cat")

    def test_a_reload_applies_the_file_and_a_bad_one_fails_and_changes_nothing(
        self,
    ) -> None:
        self.start()
        pid = self.show("MainPID")
        self.vm.write(FILE, BUS + "[slave.moved]\nunit = 9\naddress = 2\n")
        self.vm.run("systemctl reload rtugate")
        self.await_log("info", "reloaded the configuration")
        self.vm.check_read(9, 5, address=2)

        self.vm.write(FILE, BUS + "buad = 9600\n")
        self.assertNotEqual(self.vm.attempt("systemctl reload rtugate")[0], 0)
        self.await_log("err", "buad")
        self.vm.wait_for("rtugate_config_last_reload_successful 0", METRICS)
        self.vm.wait_for("the last reload failed", "systemctl status rtugate | cat")
        self.vm.check_read(9, 6, address=2)
        self.assertEqual(
            (self.show("MainPID"), self.show("ActiveState")), (pid, "active")
        )

    def test_a_private_key_for_the_group_alone_is_read_at_start_and_at_reload(
        self,
    ) -> None:
        self.vm.run("install -m 644 /cert.pem /etc/rtugate")
        self.vm.run("install -m 640 -g rtugate /key.pem /etc/rtugate")
        files = 'certificate = "cert.pem"\nprivate_key = "key.pem"\nclient_ca = "cert.pem"\n'
        self.start(f'{BUS}[listener.secure]\nprotocol = "tls"\n{files}')
        self.vm.run("systemctl reload rtugate")
        self.await_log("info", "reloaded the configuration")
        self.vm.run("chgrp root /etc/rtugate/key.pem && ! systemctl reload rtugate")
        self.await_log("err", "key.pem: cannot read the file")

    def test_the_watchdog_spares_an_idle_gateway_and_restarts_a_frozen_one(
        self,
    ) -> None:
        self.start()
        pid = self.show("MainPID")
        time.sleep(int(self.show("WatchdogUSec").removesuffix("s")) + 3)
        self.assertEqual(self.show("MainPID"), pid)
        self.vm.run(f"kill -STOP {pid}")
        self.vm.wait_for("NRestarts=1", "systemctl show rtugate -p NRestarts")
        self.vm.run("journalctl -u rtugate | grep 'Watchdog timeout'")
        self.vm.wait_for("ok", HEALTH)
        self.assertNotEqual(self.show("MainPID"), pid)
        self.vm.check_read(1, 8)

    def test_sigterm_ends_it_with_status_0(self) -> None:
        self.start()
        self.vm.run("systemctl stop rtugate")
        exited = "1"
        ending = [
            self.show(name) for name in ("Result", "ExecMainCode", "ExecMainStatus")
        ]
        self.assertEqual(ending, ["success", exited, "0"])

    def test_a_usb_adapter_works_though_its_driver_came_after_the_start(self) -> None:
        self.vm.run("! grep ttyUSB /proc/devices")
        self.restart(BUS.replace("ttyS1", "ttyUSB0"))
        self.await_log("err", "does not exist")
        self.vm.run("cd /usb && xargs -n 1 insmod <order")
        self.vm.wait_for("ok", HEALTH)
        self.vm.check_read(3, 4)
        self.assertEqual(
            self.vm.run("cat /sys/class/tty/ttyUSB0/device/latency_timer"), "1"
        )

    def test_it_may_drive_a_gpio_though_the_system_had_no_group_or_rule_for_that(
        self,
    ) -> None:
        self.start(
            BUS + 'direction = "gpio"\ngpio_chip = "/dev/gpiochip0"\ngpio_line = 1\n'
        )
        self.vm.check_read(1, 3)

    def test_a_uart_without_rs485_mode_names_the_alternatives_and_rts_works(
        self,
    ) -> None:
        self.restart(BUS + 'direction = "kernel"\n')
        line = self.await_log("err", 'cannot do direction = "kernel"')
        self.assertIn('Use "rts" or "gpio"', line)
        self.vm.write(FILE, BUS + 'direction = "rts"\n')
        self.vm.run("systemctl reload rtugate")
        self.vm.wait_for("ok", HEALTH)
        self.vm.check_read(1, 2)

    def test_an_rts_bus_has_real_time_priority_only_while_it_sends(self) -> None:
        # At this rate a request keeps the driver on for 1.6 s.
        self.start(BUS + 'direction = "rts"\nbaud = 50\n')
        threads = f"ps -L -o cls=,comm= -p {self.show('MainPID')}"
        self.assertNotIn("FF", self.vm.run(threads))
        self.vm.run("rtugate read holding 0 >/dev/null 2>&1 &")
        self.assertRegex(self.vm.wait_for("FF", threads), r"FF +bus main")
        self.vm.wait_for("none", f"{threads} | grep FF || echo none")
        report = self.vm.attempt("rtugate doctor")[1]
        self.assertIn("the service may use real-time priority", report)

    def test_without_real_time_priority_it_warns_and_works(self) -> None:
        folder = "/etc/systemd/system/rtugate.service.d"
        self.vm.run(f"mkdir {folder}")
        self.addCleanup(self.vm.run, f"rm -r {folder} && systemctl daemon-reload")
        self.vm.write(f"{folder}/override.conf", "[Service]\nLimitRTPRIO=0\n")
        self.vm.run("systemctl daemon-reload")
        self.start(BUS + 'direction = "rts"\n')
        self.await_log("warning", "real-time priority is refused")
        self.vm.check_read(1, 4)
        report = self.vm.attempt("rtugate doctor")[1]
        self.assertIn("the service may not use real-time priority", report)

    def test_it_may_open_a_port_of_the_group_plugdev(self) -> None:
        self.vm.run("chgrp plugdev /dev/ttyS1")
        self.addCleanup(self.vm.run, "chgrp dialout /dev/ttyS1")
        self.start()
        self.vm.check_read(1, 5)

    def test_it_starts_on_a_system_that_had_none_of_its_groups(self) -> None:
        self.vm.run("cp -p /etc/group /etc/gshadow /root")
        self.addCleanup(self.vm.run, "cp -p /root/group /root/gshadow /etc")
        for group in self.show("SupplementaryGroups").split():
            self.vm.run(f"sed -i /^{group}:/d /etc/group /etc/gshadow")
        self.vm.run("systemd-sysusers rtugate.conf")
        self.restart(BUS)
        self.assertEqual(self.show("ActiveState"), "active")

    def test_the_system_call_filter_admits_the_program_of_each_platform(self) -> None:
        admitted = set(self.show("SystemCallArchitectures").split())
        self.assertEqual({"arm", "arm64", "x86-64"} - admitted, set())

    def test_a_uart_that_silently_keeps_its_old_rate_is_found_out(self) -> None:
        self.restart(BUS + "baud = 250000\n")
        self.await_log("err", "cannot do 250000 8N1: its driver set")
        self.assertIn("port not open", self.vm.run(HEALTH))

    def test_a_speed_that_the_uart_refuses_is_cured_by_another(self) -> None:
        self.start(BUS + "[slave.fast]\nunit = 1\nbaud = 250000\n")
        self.assertNotEqual(self.vm.attempt("rtugate read --unit 1 holding 0")[0], 0)
        self.vm.wait_for('"speed_refused"', STATUS)
        self.vm.write(FILE, BUS + "[slave.fast]\nunit = 1\nbaud = 115200\n")
        self.vm.run("systemctl reload rtugate")
        self.vm.wait_for('"hints":[]', STATUS)
        self.vm.check_read(1, 7)

    def test_a_shared_port_is_cured_by_stopping_the_other_program(self) -> None:
        # The service sees only the processes of its own user.
        self.vm.run("systemctl stop rtugate")
        self.vm.run(
            "systemd-run --unit other --uid rtugate -p Type=exec"
            " -p StandardInput=file:/dev/ttyS1 sleep infinity"
        )
        self.addCleanup(self.vm.attempt, "systemctl stop other")
        self.start()
        status = self.vm.wait_for('"port_shared"', STATUS)
        self.assertRegex(status, r"sleep \(process.*Stop it, and restart the gateway")
        self.vm.run("systemctl stop other")
        self.start()
        self.vm.check_read(1, 7)
        self.assertIn('"hints":[]', self.vm.run(STATUS))

    def test_an_upgrade_keeps_the_edited_file_and_restarts_and_a_purge_cleans_up(
        self,
    ) -> None:
        self.start()
        pid = self.show("MainPID")
        self.addCleanup(self.vm.run, INSTALL)
        self.vm.run("dpkg -i /later.deb </dev/null")
        self.assertEqual(self.vm.run(f"cat {FILE}"), BUS.strip())
        self.assertNotEqual(self.show("MainPID"), pid)
        self.vm.wait_for("ok", HEALTH)
        self.vm.check_read(1, 9)
        self.vm.run("dpkg --purge rtugate && ! pgrep -x rtugate")
        self.assertEqual(self.vm.run("find /etc -name 'rtugate.*'"), "")

    def test_the_package_has_its_manual_completions_and_examples(self) -> None:
        files = self.vm.run("dpkg --verify rtugate; dpkg --listfiles rtugate")
        for name in (
            "rtugate.1.gz",
            "rtugate-run.1.gz",
            "_rtugate",
            "rtugate.fish",
            "copyright",
        ):
            self.assertIn(f"/{name}\n", files + "\n")
        self.vm.run("bash -n /usr/share/bash-completion/completions/rtugate")
        self.vm.run(
            "rtugate check --config /usr/share/doc/rtugate/examples/devices.toml"
        )

    def test_the_unit_is_valid_and_its_exposure_is_2_0_or_less(self) -> None:
        self.vm.run(f"systemd-analyze verify --man=no --recursive-errors=no {UNIT}")
        self.vm.run("systemd-analyze security --no-pager --threshold=20 rtugate")

"""The arm64 build on Linux's PL011 and GPIO drivers, watched through QEMU's trace.

QEMU does not emulate wire time, so this proves order and settings, not microseconds.
"""

import os
import re
import time
import unittest
from pathlib import Path
from typing import ClassVar

import slave
from machine import PATIENCE, Image, Machine, host, put, qemu

# The PL011's registers, and two bits of its control register.
DATA, INTEGER_DIVISOR, LINE_CONTROL, CONTROL = 0x00, 0x24, 0x2C, 0x30
TRANSMITTER, RTS = 1 << 8, 1 << 11
PIN = 4
GPIO = f"direction=gpio gpio_chip=/dev/gpiochip0 gpio_line={PIN}"
INVERTED = "direction_polarity=inverted"
WRITE = re.compile(r"pl011_write addr 0x(\w+) value 0x(\w+)")
LEVEL = re.compile(rf"pl061_set_output .* output {PIN} to (\d)")


class Direction(unittest.TestCase):
    vm: ClassVar[Machine]
    trace: ClassVar[Path]

    @classmethod
    def setUpClass(cls) -> None:
        image = Image("arm64")
        put(Path(os.environ["SYSTEM_ARM64"]), image.root / "bin/rtugate")
        for name in (
            "ld-linux-aarch64.so.1",
            "libc.so.6",
            "libm.so.6",
            "libgcc_s.so.1",
        ):
            put(Path("/usr/aarch64-linux-gnu/lib") / name, image.root / "lib" / name)
        board = [*qemu("aarch64"), "-M", "virt", "-cpu", "cortex-a53", *image.options()]
        # Name the lines as a Pi's device tree does.
        tree, cls.trace = image.folder / "board.dtb", image.folder / "trace"
        host(*board, "-M", f"dumpdtb={tree}")
        names = [f"GPIO{line}" for line in range(8)]
        # As older kernels do.
        names[PIN] = "GPIO_GCLK"
        host("fdtput", "-t", "s", tree, "/pl061@9030000", "gpio-line-names", *names)
        board += [
            "-dtb",
            tree,
            "-serial",
            "chardev:line",
            "-device",
            "pci-serial,chardev=console",
        ]
        board += [
            "-trace",
            "pl011_write",
            "-trace",
            "pl061_set_output",
            "-D",
            cls.trace,
        ]
        cls.vm = Machine(board, ["line"])
        cls.addClassCleanup(cls.vm.stop)

    def launch(self, settings: str) -> None:
        flags = " ".join(f"--set {setting}" for setting in settings.split())
        gateway = f"rtugate run --device /dev/ttyAMA0 --timeout 5s {flags}"
        self.vm.run("rm -f /tmp/*")
        self.vm.run(
            f"({gateway} & echo $! >/tmp/pid; wait $!; echo exit $?) >/tmp/log 2>&1 &"
        )
        self.addCleanup(
            self.vm.run, "grep -q ^exit /tmp/log || kill -KILL $(cat /tmp/pid)"
        )

    def start(self, settings: str) -> None:
        self.launch(settings)
        health = "rtugate health --device /dev/ttyAMA0 && echo healthy || cat /tmp/log"
        self.vm.wait_for("healthy", health)

    def stop(self) -> None:
        self.vm.run("kill $(cat /tmp/pid)")
        self.assertIn("exit 0", self.vm.wait_for("exit ", "cat /tmp/log"))

    def events(self, signal: str) -> list[bool | bytes]:
        """Since the boot: each change of the signal, and the bytes sent in between."""
        events: list[bool | bytes] = []
        level, control = None, 0
        for line in self.trace.read_text().splitlines():
            before = level
            if write := WRITE.search(line):
                register, value = int(write[1], 16), int(write[2], 16)
                if register == DATA:
                    # QEMU sends regardless.
                    self.assertTrue(
                        control & TRANSMITTER, "a byte while the transmitter is off"
                    )
                if register == DATA and events and isinstance(events[-1], bytes):
                    events[-1] += bytes([value])
                elif register == DATA:
                    events.append(bytes([value]))
                elif register == CONTROL:
                    control = value
                    level = bool(value & RTS) if signal == "rts" else level
            elif signal == "gpio" and (change := LEVEL.search(line)):
                level = change[1] == "1"
            if level is not None and level != before:
                events.append(level)
        return events

    def register(self, address: int) -> int:
        writes = WRITE.findall(self.trace.read_text())
        return [int(value, 16) for at, value in writes if int(at, 16) == address][-1]

    def check_enclosed(self, settings: str, signal: str, sending: bool) -> None:
        self.start(settings)
        before = self.events(signal)
        self.assertEqual(before[-1], not sending, "the driver is on while idle")
        expected: list[bool | bytes] = []
        for unit, offset in [(1, 10), (2, 20), (3, 30)]:
            self.vm.check_read(unit, offset)
            expected += [sending, slave.request(unit, offset), not sending]
        self.assertEqual(self.events(signal)[len(before) :], expected)
        self.stop()
        self.assertEqual(
            self.events(signal)[len(before) :], expected, "it changed at exit"
        )

    # In RS-485 mode this driver means the level of the pin, which is low while RTS is asserted.
    def test_the_kernel_raises_the_rts_pin_around_each_frame(self) -> None:
        self.check_enclosed("direction=kernel", "rts", sending=False)

    def test_the_kernel_lowers_it_if_inverted_and_takes_delays(self) -> None:
        delays = "delay_before_send=2ms delay_after_send=1ms"
        self.check_enclosed(
            f"direction=kernel {INVERTED} {delays}", "rts", sending=True
        )

    def test_rts_encloses_each_frame(self) -> None:
        self.check_enclosed("direction=rts", "rts", sending=True)

    def test_inverted_rts_encloses_each_frame(self) -> None:
        self.check_enclosed(f"direction=rts {INVERTED}", "rts", sending=False)

    def test_rts_takes_over_a_port_that_was_left_in_kernel_mode(self) -> None:
        self.start("direction=kernel")
        self.stop()
        self.check_enclosed(f"direction=rts {INVERTED}", "rts", sending=False)

    def test_gpio_edges_enclose_each_frame(self) -> None:
        self.check_enclosed(GPIO, "gpio", sending=True)

    def test_inverted_gpio_edges_enclose_each_frame(self) -> None:
        self.check_enclosed(f"{GPIO} {INVERTED}", "gpio", sending=False)

    def test_a_gpio_line_is_found_by_its_name(self) -> None:
        self.check_enclosed("direction=gpio gpio_line=GPIO_GCLK", "gpio", sending=True)

    def test_a_gpio_line_is_found_by_the_name_that_newer_kernels_use(self) -> None:
        self.check_enclosed(f"direction=gpio gpio_line=GPIO{PIN}", "gpio", sending=True)

    def test_sigterm_in_the_middle_of_a_frame_leaves_the_driver_released(self) -> None:
        # At this rate the frame keeps the driver on for 1.6 s.
        self.start(f"{GPIO} baud=50")
        before = len(self.events("gpio"))
        self.vm.run("rtugate read holding 0 >/dev/null 2>&1 &")
        limit = time.monotonic() + PATIENCE
        while len(self.events("gpio")) == before and time.monotonic() < limit:
            time.sleep(0.05)
        self.stop()
        self.assertEqual(
            self.events("gpio")[before:], [True, slave.request(1, 0), False]
        )

    def test_an_unknown_gpio_name_is_reported_with_the_alternatives(self) -> None:
        self.launch("direction=gpio gpio_line=GPIO99")
        log = self.vm.wait_for("cannot have its GPIO line", "cat /tmp/log")
        self.assertIn('use direction = "kernel", "rts" or "auto"', log)
        self.stop()

    def test_parity_and_an_odd_rate_reach_the_uart(self) -> None:
        self.start("baud=250000 mode=8E1")
        self.vm.check_read(1, 1)
        self.assertEqual(self.register(INTEGER_DIVISOR), 24_000_000 // 16 // 250_000)
        eight_bits, fifos, even, parity = 0x60, 0x10, 0x04, 0x02
        self.assertEqual(
            self.register(LINE_CONTROL), eight_bits | fifos | even | parity
        )
        self.stop()

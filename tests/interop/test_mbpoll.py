"""mbpoll, and so libmodbus, as a client of the demo."""

import re
import subprocess
import tempfile
import unittest
from contextlib import ExitStack
from pathlib import Path

from harness import BINARY, HOST, free_ports, metric, running, wait_for


class Mbpoll(unittest.TestCase):
    def setUp(self) -> None:
        stack = ExitStack()
        self.addCleanup(stack.close)
        self.log = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "demo.log"
        self.port, self.http = free_ports(2)
        flags = [f"--listen={HOST}:{self.port}", f"--http={HOST}:{self.http}"]
        stack.enter_context(running(self.log, BINARY, "demo", *flags))
        wait_for(lambda: "Ctrl-C" in self.log.read_text(), self.log)

    def mbpoll(self, options: str, *values: str) -> subprocess.CompletedProcess[str]:
        command = f"mbpoll -1 -0 -o 5 -p {self.port} {options} {HOST}".split()
        return subprocess.run(
            [*command, *values], check=False, capture_output=True, text=True
        )

    def values(self, options: str, *written: str) -> list[int]:
        done = self.mbpoll(options, *written)
        self.assertEqual(done.returncode, 0, done.stderr)
        return [
            int(n) for n in re.findall(r"^\[\d+\]:\s+(\d+)", done.stdout, re.MULTILINE)
        ]

    def served(self, unit: int, function: int) -> float:
        labels = {"unit": unit, "function": function, "outcome": "ok"}
        return metric(self.http, "rtugate_requests_total", **labels)

    def test_it_reads_the_analog_channels_and_the_metrics_count_it(self) -> None:
        before = self.served(unit=4, function=4)
        # More reads than the demo's own poller, at one a second, could account for.
        for _ in range(20):
            microamps = self.values("-a 4 -t 3 -r 0 -c 8")
            self.assertEqual(len(microamps), 8)
            self.assertTrue(all(4000 <= n <= 20000 for n in microamps), microamps)
        self.assertGreaterEqual(self.served(unit=4, function=4), before + 20)

    def test_it_switches_a_relay_and_the_metrics_count_it(self) -> None:
        self.assertEqual(self.values("-a 1 -t 0 -r 0 -c 4"), [0, 0, 0, 0])
        self.values("-a 1 -t 0 -r 2", "1")
        self.assertEqual(self.values("-a 1 -t 0 -r 0 -c 4"), [0, 0, 1, 0])
        self.assertEqual(self.served(unit=1, function=5), 1)

    def test_it_drives_three_modules_as_one_amio(self) -> None:
        self.assertEqual(len(self.values("-a 255 -t 1 -r 0 -c 32")), 32)
        self.values("-a 255 -t 0 -r 0", *"10011101")
        self.assertEqual(self.served(unit=255, function=2), 1)
        self.assertEqual(self.served(unit=255, function=15), 1)
        self.assertEqual(self.values("-a 1 -t 0 -r 0 -c 4"), [1, 0, 0, 1])
        self.assertEqual(self.values("-a 2 -t 0 -r 0 -c 4"), [1, 1, 0, 1])

    def test_it_understands_the_exceptions_of_slave_and_gateway(self) -> None:
        self.assertIn("Illegal data address", self.mbpoll("-a 1 -t 0 -r 4").stderr)
        self.assertIn("Target device failed to respond", self.mbpoll("-a 99").stderr)

    def test_the_mbpoll_commands_that_the_demo_prints_work(self) -> None:
        commands = re.findall(
            r"^ +(mbpoll [^#\n]*)", self.log.read_text(), re.MULTILINE
        )
        self.assertTrue(commands)
        for command in commands:
            done = subprocess.run(
                command.split(), check=False, capture_output=True, timeout=10
            )
            self.assertEqual(done.returncode, 0, command)

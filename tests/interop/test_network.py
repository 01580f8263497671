"""pymodbus as a Modbus TCP device, and as an RTU slave behind a transparent converter."""

import sys
import tempfile
import unittest
from contextlib import ExitStack
from pathlib import Path

from pymodbus.client import ModbusTcpClient

import device
import slave
from harness import BINARY, HOST, free_ports, running, wait_for

ADDRESS = 17


class Device:
    """The tests for both kinds."""

    def start_device(self):
        stack, log = self.enterContext(ExitStack()), self.folder / "device.log"
        script = [sys.executable, "-B", device.__file__]
        arguments = [self.framing, str(self.far), str(ADDRESS)]
        stack.enter_context(running(log, *script, *arguments))
        wait_for(lambda: "ready" in log.read_text().split(), log)
        return stack

    def setUp(self):
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        near, self.far = free_ports(2)
        self.device = self.start_device()
        self.log = self.folder / "gateway.log"
        flags = ["--listen", f"{HOST}:{near}", "--http", "off"]
        flags += ["--device", f"{self.scheme}://{HOST}:{self.far}"]
        self.enterContext(running(self.log, BINARY, "run", *flags))
        wait_for(lambda: "bridging" in self.log.read_text(), self.log)
        self.client = self.enterContext(ModbusTcpClient(HOST, port=near, timeout=20))

    def read_inputs(self):
        return self.client.read_input_registers(0, count=125, device_id=ADDRESS)

    def test_reads_and_writes_of_each_table(self):
        client, to = self.client, {"device_id": ADDRESS}
        wanted = slave.input_registers(ADDRESS)[:125]
        self.assertEqual(self.read_inputs().registers, wanted)
        inputs = client.read_discrete_inputs(0, count=200, **to)
        self.assertEqual(inputs.bits, slave.INPUTS[:200])
        client.write_registers(3, list(range(123)), **to)
        client.write_register(4, 999, **to)
        holding = client.read_holding_registers(3, count=123, **to)
        self.assertEqual(holding.registers, [0, 999, *range(2, 123)])
        client.write_coils(8, [True, False] * 4, **to)
        client.write_coil(9, True, **to)
        coils = client.read_coils(8, count=8, **to)
        self.assertEqual(coils.bits, [True, True] + [True, False] * 3)

    def test_the_devices_exception_is_passed_on(self):
        reply = self.client.read_holding_registers(9000, device_id=ADDRESS)
        self.assertEqual(reply.exception_code, 2)

    def test_the_client_stays_connected_while_the_device_restarts(self):
        self.assertFalse(self.read_inputs().isError())
        connection = self.client.socket
        self.device.close()
        self.assertEqual(self.read_inputs().exception_code, 0x0A)
        self.start_device()
        wait_for(lambda: not self.read_inputs().isError(), self.log)
        self.assertIs(self.client.socket, connection)


class ModbusTcp(Device, unittest.TestCase):
    scheme, framing = "tcp", "socket"


class Converter(Device, unittest.TestCase):
    scheme, framing = "rtu-over-tcp", "rtu"

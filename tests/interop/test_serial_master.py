"""pymodbus as a serial master, which reaches a pymodbus slave on another line."""

import logging
import tempfile
import unittest
from contextlib import ExitStack
from pathlib import Path

from pymodbus import ModbusException
from pymodbus.client import ModbusSerialClient, ModbusTcpClient

import slave
from harness import BINARY, HOST, fetch, free_ports, metric, running, wait_for
from test_pymodbus import start_slave

UNIT, ADDRESS, ABSENT, FOREIGN = 1, 17, 2, 9
TCP, HTTP = free_ports(2)

CONFIG = f"""
http.address = "{HOST}:{HTTP}"
bus.main = {{ device = "FOLDER/rtu", baud = 19200, timeout = "3s" }}
slave.meter = {{ unit = {UNIT}, address = {ADDRESS} }}
slave.absent = {{ unit = {ABSENT}, timeout = "100ms" }}
listener.tcp.address = "{HOST}:{TCP}"

[listener.plc]
protocol = "rtu"
device = "FOLDER/plc"
baud = 115200
units = [{UNIT}, {ABSENT}]
reply_within = "4s"
"""


class SerialMaster(unittest.TestCase):
    folder: Path

    @classmethod
    def setUpClass(cls) -> None:
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
        stack = ExitStack()
        cls.addClassCleanup(stack.close)
        cls.folder = folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        start_slave(stack, folder, "rtu", ADDRESS)
        ends, log = [folder / "plc", folder / "master"], folder / "plc-socat.log"
        ptys = [f"pty,rawer,link={end}" for end in ends]
        stack.enter_context(running(log, "socat", *ptys))
        wait_for(lambda: all(end.exists() for end in ends), log)
        config, log = folder / "rtugate.toml", folder / "rtugate.log"
        config.write_text(CONFIG.replace("FOLDER", str(folder)))
        stack.enter_context(running(log, BINARY, "run", "--config", config))
        wait_for(lambda: fetch(HTTP, "/healthz") is not None, log)

    def master(self, timeout: float = 5) -> ModbusSerialClient:
        port = str(self.folder / "master")
        return ModbusSerialClient(port, baudrate=115200, timeout=timeout, retries=0)

    def test_it_reads_and_writes_and_shares_the_slave_with_a_tcp_client(self) -> None:
        with self.master() as master, ModbusTcpClient(HOST, port=TCP) as client:
            read = master.read_input_registers(5, count=125, device_id=UNIT)
            self.assertEqual(read.registers, slave.input_registers(ADDRESS)[5:130])
            read = master.read_discrete_inputs(1, count=40, device_id=UNIT)
            self.assertEqual(read.bits, slave.INPUTS[1:41])
            words = list(range(123))
            self.assertFalse(master.write_registers(0, words, device_id=UNIT).isError())
            for _ in range(3):
                self.assertFalse(
                    master.write_register(123, 7, device_id=UNIT).isError()
                )
            client.write_register(124, 8, device_id=UNIT)
            for reader in [master, client]:
                read = reader.read_holding_registers(0, count=125, device_id=UNIT)
                self.assertEqual(read.registers, [*words, 7, 8])
            reply = master.read_device_information(device_id=UNIT)
            self.assertEqual(vars(reply)["information"][1], b"rtu")

    def test_it_gets_the_slaves_exceptions_and_the_gateways(self) -> None:
        with self.master() as master:
            read = master.read_holding_registers(9000, device_id=UNIT)
            self.assertEqual(read.exception_code, 0x02)
            read = master.read_coils(0, device_id=ABSENT)
            self.assertEqual(read.exception_code, 0x0B)

    def test_another_slaves_address_gets_silence(self) -> None:
        requests = metric(HTTP, "rtugate_requests_total")
        with self.master(timeout=0.5) as master, self.assertRaises(ModbusException):
            master.read_coils(0, device_id=FOREIGN)
        self.assertEqual(metric(HTTP, "rtugate_requests_total"), requests)

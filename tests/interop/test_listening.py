"""A listen-only bus overhears a pymodbus master and a pymodbus slave."""

import os
import select
import sys
import tempfile
import threading
import tty
import unittest
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from pymodbus import FramerType
from pymodbus.client import ModbusSerialClient, ModbusTcpClient

import slave
from harness import BINARY, HOST, fetch, free_ports, metric, running, wait_for

ADDRESS = 17


@contextmanager
def shared_line(speakers: set[int]) -> Iterator[list[str]]:
    """Three ports that each hear the others. Those that speak are added to `speakers`."""
    ptys = [os.openpty() for _ in range(3)]
    ends, stop = [end for end, _ in ptys], threading.Event()
    for _, port in ptys:
        tty.setraw(port)

    def carry() -> None:
        while not stop.is_set():
            for source in select.select(ends, [], [], 0.05)[0]:
                speakers.add(ends.index(source))
                data = os.read(source, 4096)
                # The last port comes first, or a reply could overtake its request.
                for end in reversed(ends):
                    if end != source:
                        os.write(end, data)

    thread = threading.Thread(target=carry)
    thread.start()
    try:
        yield [os.ttyname(port) for _, port in ptys]
    finally:
        stop.set()
        thread.join()
        for pty in ptys:
            os.close(pty[0])
            os.close(pty[1])


class Listening(unittest.TestCase):
    def test_rtu(self) -> None:
        self.overhear("rtu")

    def test_ascii(self) -> None:
        self.overhear("ascii")

    def overhear(self, framing: str) -> None:
        speakers: set[int] = set()
        tcp, http = free_ports(2)
        with ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            ports = stack.enter_context(shared_line(speakers))
            log = folder / "slave.log"
            command = [sys.executable, slave.__file__, ports[1], framing, str(ADDRESS)]
            stack.enter_context(running(log, *command))
            wait_for(lambda: "ready" in log.read_text(), log)
            config, log = folder / "rtugate.toml", folder / "rtugate.log"
            config.write_text(
                f'http.address = "{HOST}:{http}"\n'
                f'listener.tcp.address = "{HOST}:{tcp}"\n'
                f'[bus.main]\ndevice = "{ports[2]}"\nframing = "{framing}"\n'
                'listen_only = true\ncache = "1m"\n'
            )
            stack.enter_context(running(log, BINARY, "run", "--config", config))
            wait_for(lambda: "the port is open" in log.read_text(), log)
            wait_for(lambda: fetch(http, "/healthz") is not None, log)

            framer = FramerType(framing)
            with ModbusSerialClient(ports[0], framer=framer, timeout=10) as master:
                master.read_input_registers(0, count=125, device_id=ADDRESS)
                master.read_input_registers(125, count=10, device_id=ADDRESS)
                master.read_device_information(device_id=ADDRESS)
                master.read_discrete_inputs(1, count=24, device_id=ADDRESS)
                master.write_registers(0, [5, 6, 7], device_id=ADDRESS)
                master.read_holding_registers(9000, device_id=ADDRESS)
                master.read_holding_registers(0, count=3, device_id=ADDRESS)
                master.write_register(0, 9, device_id=ADDRESS)
            replies = "rtugate_slave_response_seconds_count"
            wait_for(lambda: metric(http, replies) == 8, log)
            self.assertEqual(metric(http, "rtugate_line_errors_total"), 0)

            with ModbusTcpClient(HOST, port=tcp) as client:
                read = client.read_input_registers(120, count=15, device_id=ADDRESS)
                wanted = slave.input_registers(ADDRESS)[120:135]
                self.assertEqual(read.registers, wanted)
                read = client.read_discrete_inputs(4, count=16, device_id=ADDRESS)
                self.assertEqual(read.bits, slave.INPUTS[4:20])
                read = client.read_holding_registers(1, count=2, device_id=ADDRESS)
                self.assertEqual(read.registers, [6, 7])
                read = client.read_holding_registers(0, device_id=ADDRESS)
                self.assertEqual(read.exception_code, 0x0B)
                write = client.write_register(1, 1, device_id=ADDRESS)
                self.assertEqual(write.exception_code, 0x01)
        self.assertEqual(speakers, {0, 1})

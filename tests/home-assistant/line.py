"""A pseudo-terminal with the recipe's two slaves: a meter and a relay."""

import os
import struct
import threading
import tty

METER, RELAY = 1, 2
READ_COILS, READ_INPUT_REGISTERS, WRITE_COIL = 1, 4, 5


def rtu(body: bytes) -> bytes:
    crc = 0xFFFF
    for byte in body:
        crc ^= byte
        for _ in range(8):
            crc = (crc >> 1) ^ (0xA001 if crc & 1 else 0)
    return body + crc.to_bytes(2, "little")


class Line:
    def __init__(self) -> None:
        self.voltages = (230.5, 229.25)
        self.meter_has_power = True
        self.relay_is_on = False
        # The offset and count of each read that the meter has answered.
        self.meter_reads: list[tuple[int, int]] = []
        self._far, near = os.openpty()
        tty.setraw(near)
        self.device = os.ttyname(near)
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self) -> None:
        heard = b""
        while byte := os.read(self._far, 1):
            # Every request of these functions has eight bytes.
            heard = (heard + byte)[-8:]
            if heard == rtu(heard[:6]) and (reply := self._answer(heard[:6])):
                os.write(self._far, rtu(heard[:1] + reply))

    def _answer(self, request: bytes) -> bytes | None:
        address, function, offset, value = struct.unpack(">BBHH", request)
        if address == METER and not self.meter_has_power:
            return None
        if (address, function) == (METER, READ_INPUT_REGISTERS) and offset + value <= 4:
            self.meter_reads.append((offset, value))
            data = struct.pack(">2f", *self.voltages)[2 * offset : 2 * (offset + value)]
            return bytes([function, len(data)]) + data
        if (address, function, offset, value) == (RELAY, READ_COILS, 0, 1):
            return bytes([function, 1, self.relay_is_on])
        if (address, function, offset) == (RELAY, WRITE_COIL, 0):
            self.relay_is_on = value == 0xFF00
            return request[1:]
        return bytes([function | 0x80, 2]) if address in (METER, RELAY) else None

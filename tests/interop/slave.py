"""pymodbus as a serial slave: slave.py PORT rtu|ascii ADDRESS"""

import asyncio
import sys

from pymodbus import FramerType, ModbusDeviceIdentification
from pymodbus.server import ModbusSerialServer
from pymodbus.simulator import DataType, SimData, SimDevice

SIZE = 256
INPUTS = [offset % 3 == 0 for offset in range(SIZE)]


def input_registers(address: int) -> list[int]:
    return [address * 1000 + offset for offset in range(SIZE)]


def device(address: int) -> SimDevice:
    tables = (
        [SimData(0, values=[False] * SIZE, datatype=DataType.BITS)],
        [SimData(0, values=INPUTS, datatype=DataType.BITS)],
        [SimData(0, values=[0] * SIZE, datatype=DataType.REGISTERS)],
        [SimData(0, values=input_registers(address), datatype=DataType.REGISTERS)],
    )
    return SimDevice(address, tables)


async def serve(port: str, framing: str, address: int) -> None:
    names = {"VendorName": "pymodbus", "ProductCode": framing}
    server = ModbusSerialServer(
        device(address),
        framer=FramerType(framing),
        identity=ModbusDeviceIdentification(info_name=names),  # type: ignore[no-untyped-call]
        port=port,
        ignore_missing_devices=True,
    )
    await server.serve_forever(background=True)
    print("ready", flush=True)
    await server.serving


if __name__ == "__main__":
    asyncio.run(serve(sys.argv[1], sys.argv[2], int(sys.argv[3])))

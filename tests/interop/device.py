"""pymodbus as a device on the network: device.py socket|rtu PORT ADDRESS"""

import asyncio
import sys

from pymodbus import FramerType
from pymodbus.server import ModbusTcpServer

import slave


async def serve(framing: str, port: int, address: int) -> None:
    server = ModbusTcpServer(
        slave.device(address),
        framer=FramerType(framing),
        address=("127.0.0.1", port),
    )
    await server.serve_forever(background=True)
    print("ready", flush=True)
    await server.serving


if __name__ == "__main__":
    asyncio.run(serve(sys.argv[1], int(sys.argv[2]), int(sys.argv[3])))

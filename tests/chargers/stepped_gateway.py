"""The gateway in a process that a test can kill. Each line in is a tick, and the next one's time."""

import asyncio
import sys

from evagg_chargers.config import Config
from evagg_chargers.gateway import Gateway
from evagg_chargers.server import listening


async def main(time):
    gateway, lines = Gateway(Config.read(), lambda: time), asyncio.StreamReader()
    await asyncio.get_running_loop().connect_read_pipe(lambda: asyncio.StreamReaderProtocol(lines), sys.stdin)
    async with listening(gateway, "127.0.0.1", 0) as port:
        print(port, flush=True)
        async for line in lines:
            gateway.read_signal()
            gateway.steer()
            await asyncio.gather(*gateway.tasks)
            gateway.keep_house()
            time = float(line)
            print(flush=True)


asyncio.run(main(float(sys.argv[1])))

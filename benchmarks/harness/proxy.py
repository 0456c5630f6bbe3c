"""A loopback TCP proxy that delays what passes through it, and can cut every connection."""

import asyncio
import threading
from contextlib import suppress
from typing import Self


class Proxy:
    def __init__(self, routes: dict[int, int], round_trip: float) -> None:
        """`routes` lead from a port to listen on to the port behind it."""
        self.round_trip, self._loop, self._open = round_trip, asyncio.new_event_loop(), set[asyncio.StreamWriter]()
        servers = (asyncio.start_server(self._handler(behind), "127.0.0.1", port) for port, behind in routes.items())
        self._servers = list(map(self._loop.run_until_complete, servers))
        threading.Thread(target=self._loop.run_forever, daemon=True).start()

    def cut(self) -> None:
        self._loop.call_soon_threadsafe(lambda: [writer.transport.abort() for writer in self._open])

    def _handler(self, port: int):
        async def join(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            ends = {writer}
            with suppress(OSError):
                back, onward = await asyncio.open_connection("127.0.0.1", port)
                ends.add(onward)
                self._open |= ends
                await asyncio.gather(self._carry(reader, onward), self._carry(back, writer))
            self._open -= ends
            for end in ends:
                end.transport.abort()

        return join

    async def _carry(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Each piece is held for the same time, so the delay does not limit the rate."""
        with suppress(OSError):
            while data := await reader.read(2**20):
                self._loop.call_later(self.round_trip / 2, lambda data=data: writer.is_closing() or writer.write(data))
        await asyncio.sleep(self.round_trip)
        writer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for server in self._servers:
            self._loop.call_soon_threadsafe(server.close)
        self.cut()

"""Runs the HTTP application on the service's event loop."""

import asyncio
import os
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager

import uvicorn
from fastapi import FastAPI

from controller.errors import InputError
from drivers.config.base import HostPort


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Signals are the service's, which has chargers to release first."""
        yield


@asynccontextmanager
async def serve(app: FastAPI, address: HostPort, key: str = "service.http") -> AsyncIterator[HostPort]:
    """Yields the address, with the port that was chosen if the configured one is 0. `key` is its setting."""
    try:
        listener = socket.create_server(
            address, family=socket.AF_INET6 if ":" in address.host else socket.AF_INET
        )
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise InputError(f"{key}: cannot listen on {address}: {cause}") from None
    with listener:
        # Connections inherit it. Without it, an answer's body can wait 40 ms for its head to be acknowledged.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        options = uvicorn.Config(
            app,
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,
            server_header=False,
            proxy_headers=False,
            limit_concurrency=256,
            timeout_graceful_shutdown=1,
        )
        server = _Server(options)
        task = asyncio.create_task(server.serve([listener]))
        try:
            yield HostPort(address.host, listener.getsockname()[1])
        finally:
            server.should_exit = True
            await task

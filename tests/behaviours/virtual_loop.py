"""An event loop with real sockets whose time is a `VirtualClock`."""

import asyncio
import selectors


class _Selector(selectors.DefaultSelector):
    """Where the loop would wait for its next timer, the clock jumps there.

    A loopback socket is readable as soon as its peer's `send` returns, so when nothing is readable, nothing
    is on its way. Work in a thread is not waited for.
    """

    def __init__(self, clock):
        super().__init__()
        self._clock = clock

    def select(self, timeout=None):
        if timeout is None:
            return super().select()
        events = super().select(0)
        if not events:
            self._clock.advance(timeout)
        return events


class VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self, clock):
        self.time = clock.monotonic
        super().__init__(_Selector(clock))

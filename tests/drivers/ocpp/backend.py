"""A scripted billing backend on loopback, which can hang, go away and come back on the same port."""

import asyncio
import base64
import contextlib
import itertools
import json
from http import HTTPStatus

from websockets.asyncio.server import serve
from websockets.exceptions import ConnectionClosed

from tests.drivers.ocpp.rig import NOW, SILENCE, VERSIONS, Error

PASSWORD = "the-backend's-own-secret"


class Backend:
    """`answers` maps an action to a payload, an Error, SILENCE, or a function giving one."""

    def __init__(self, versions=VERSIONS[::-1], ssl=None):
        self.versions, self.ssl, self.port = versions, ssl, 0
        self.answers, self.frames, self.logins, self.replies = {}, [], [], {}
        self.socket = self.server = self.redirects_to = self.max_size = None
        self._ids, self._transactions = itertools.count(), itertools.count(7001)
        self._arrived = asyncio.Event()

    @property
    def table(self):
        return {"url": f"ws://127.0.0.1:{self.port}/billing", "password": PASSWORD}

    async def start(self):
        self.server = await serve(
            self._serve,
            "127.0.0.1",
            self.port,
            subprotocols=list(self.versions),
            process_request=self._check,
            ssl=self.ssl,
            max_size=self.max_size,
        )
        self.port = self.server.sockets[0].getsockname()[1]
        return self

    async def stop(self):
        for socket in self.server.connections:
            socket.transport.abort()
        self.server.close()
        await self.server.wait_closed()

    def _check(self, connection, request):
        login = base64.b64decode(request.headers.get("Authorization", "Basic ")[6:]).decode()
        self.logins.append((request.path, login))
        if self.redirects_to:
            response = connection.respond(HTTPStatus.FOUND, "")
            response.headers["Location"] = self.redirects_to
            return response
        return connection.respond(HTTPStatus.UNAUTHORIZED, "") if login.endswith(":wrong") else None

    async def _serve(self, socket):
        self.socket = socket
        with contextlib.suppress(ConnectionClosed):
            async for raw in socket:
                self.frames.append(raw)
                message = json.loads(raw)
                if message[0] in (3, 4):
                    self.replies[message[1]] = message
                    self._arrived.set()
                elif message[0] == 2:
                    answer = self.answers.get(message[2]) or self._usual(*message[2:])
                    answer = answer(message[3]) if callable(answer) else answer
                    if isinstance(answer, Error):
                        await socket.send(json.dumps([4, message[1], answer, "", {}]))
                    elif answer is not SILENCE:
                        await socket.send(json.dumps([3, message[1], answer]))
        if self.socket is socket:
            self.socket = None

    def _usual(self, action, payload):
        if action == "BootNotification":
            return {"status": "Accepted", "interval": 900, "currentTime": NOW}
        if action == "Heartbeat":
            return {"currentTime": NOW}
        if "idToken" in payload:
            return {"idTokenInfo": {"status": "Accepted"}}
        result = {"idTagInfo": {"status": "Accepted"}} if "idTag" in payload else {}
        return result | ({"transactionId": next(self._transactions)} if action == "StartTransaction" else {})

    def calls(self, *actions):
        calls = [message for message in map(json.loads, self.frames) if message[0] == 2]
        return [(call[2], call[3]) for call in calls if not actions or call[2] in actions]

    async def send(self, action, payload, message_id=None):
        message_id = message_id or f"b{next(self._ids)}"
        await self.socket.send(json.dumps([2, message_id, action, payload]))
        return message_id

    async def reply_to(self, message_id):
        async with asyncio.timeout(15):
            while message_id not in self.replies:
                self._arrived.clear()
                await self._arrived.wait()
        return self.replies.pop(message_id)

    async def call(self, action, **payload):
        reply = await self.reply_to(await self.send(action, payload))
        assert reply[0] == 3, reply
        return reply[2]

"""Every OCPP message as a line of JSON, without secrets, written off the event loop."""

import contextlib
import logging
import os
import queue
import re
import threading
from pathlib import Path
from typing import BinaryIO

import orjson

from controller.clock import Clock, iso
from controller.errors import InputError
from drivers.ocpp.transport import messages

log = logging.getLogger(__name__)
MAX_FILE_BYTES = 2**27
_MAX_QUEUED_BYTES = 2**24
_MAX_DEPTH = 16
_REMOVED = "[removed]"
_SECRET_FIELD = re.compile(
    r"id_?tag|token|pass(word|phrase)|secret|auth\w*key|^(data|exiRequest|evccId|csr|certificate|pin|simPin)$",
    re.IGNORECASE,
)
_SECRET_SETTING = re.compile(r"pass|pwd|psk|secret|token$|key$|pin$|tag$|idtag|credential", re.IGNORECASE)
_SETTING_VALUES = ("value", "attributeValue", "actualValue", "variableAttribute")
_URL_LOGIN = re.compile(r"(?<=://)[^/@\s]+(?=@)")


def redact(value: object, depth: int = 0) -> object:
    if isinstance(value, str):
        return _URL_LOGIN.sub(_REMOVED, value)
    if depth > _MAX_DEPTH:
        return _REMOVED
    if isinstance(value, list):
        return [redact(item, depth + 1) for item in value]
    if not isinstance(value, dict):
        return value
    setting = messages.text(value.get("key")) or messages.text(
        messages.table(value.get("variable")).get("name")
    )
    hidden = _SETTING_VALUES if _SECRET_SETTING.search(setting) else ()
    return {
        # The ...Info objects hold the verdict on a tag, which a tester needs to see.
        name: _REMOVED
        if name in hidden or (_SECRET_FIELD.search(name) and not name.endswith("Info"))
        else redact(item, depth + 1)
        for name, item in value.items()
    }


def _open(path: Path) -> BinaryIO:
    return os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600), "ab")


class FrameLog:
    """Drops lines rather than wait for the disk. A full file is renamed to `<name>.1`."""

    def __init__(self, path: Path, clock: Clock) -> None:
        self._path, self._clock = path, clock
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = _open(path)
        except OSError as error:
            raise InputError(f"ocpp.frame_log: {path}: cannot be written: {error.strerror}") from None
        self._queue: queue.SimpleQueue[tuple[float, str, str, bytes] | None] = queue.SimpleQueue()
        # Each thread writes one of the two, so no lock is needed.
        self._bytes_in = self._bytes_out = 0
        self._thread = threading.Thread(target=self._drain, name="ocpp-frame-log", daemon=True)
        self._thread.start()

    def add(self, charger_id: str, direction: str, raw: bytes) -> None:
        if self._bytes_in - self._bytes_out < _MAX_QUEUED_BYTES:
            self._bytes_in += len(raw) + 1
            self._queue.put((self._clock.utc(), charger_id, direction, raw))

    def close(self, timeout_s: float) -> None:
        self._queue.put(None)
        self._thread.join(timeout_s)

    def _drain(self) -> None:
        failing = False
        while entry := self._queue.get():
            utc_s, charger_id, direction, raw = entry
            self._bytes_out += len(raw) + 1
            line: dict[str, object] = {"time": iso(utc_s), "charger": charger_id, "direction": direction}
            try:
                line["frame"] = redact(orjson.loads(raw))
            except orjson.JSONDecodeError:
                # Secrets cannot be found in text that cannot be parsed, so only what was understood is kept.
                line["malformed_bytes"] = len(raw)
                if message := messages.parse(raw):
                    line["frame"] = redact(list(message[:4]))
            try:
                self._write(orjson.dumps(line, option=orjson.OPT_APPEND_NEWLINE))
                failing = False
            except OSError as error:
                if not failing:
                    log.warning("The frame log %s cannot be written: %s", self._path, error.strerror)
                failing = True
        with contextlib.suppress(OSError):
            self._file.close()

    def _write(self, line: bytes) -> None:
        if self._file.seekable() and self._file.tell() > MAX_FILE_BYTES:
            self._path.replace(f"{self._path}.1")
            full, self._file = self._file, _open(self._path)
            full.close()
        self._file.write(line)
        if self._queue.empty():
            self._file.flush()

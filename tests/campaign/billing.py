"""The messages that bills are made of, as the stations have sent them and as the backend has entered them.

Both are lists of `{time, id, action, params}`. Like the checks, this imports nothing of the product.
"""

import json
import time

_ALWAYS = ("Authorize", "StartTransaction", "StopTransaction")
_ONLY_SAMPLES = ("MeterValuePeriodic", "Trigger")


def is_billed(action, params):
    """Periodic samples are not, since the backend gets only as many as it asks for."""
    if action == "TransactionEvent":
        return params["triggerReason"] not in _ONLY_SAMPLES
    return action in _ALWAYS or (action == "MeterValues" and "Sample.Clock" in json.dumps(params))


def content(call):
    """Without its sequence number, which has to allow for the samples that are left out."""
    params = {key: value for key, value in call["params"].items() if key != "seqNo"}
    params = json.loads(json.dumps(params), parse_int=float)  # The backend's ledger has 1.0 as 1.
    return call["id"], call["action"], json.dumps(params, sort_keys=True)


def missing(said, ledger, until):
    """The calls that a station was allowed to forget by that time, and that the backend does not have."""
    entered = {content(entry) for entry in ledger if is_billed(entry["action"], entry["params"])}
    return [c for c in said if "answer" in c and c["time"] <= until and content(c) not in entered]


class Said:
    """Listens to emulated stations. A call that has had a result gets the key `answer`."""

    def __init__(self):
        self.calls, self._open = [], {}

    def note(self, station, received, text):
        kind, number, *rest = json.loads(text)
        if kind == 2 and not received and is_billed(*rest):
            self.calls.append({"time": time.time(), "id": station, "action": rest[0], "params": rest[1]})
            self._open[station, number] = self.calls[-1]
        elif kind == 3 and received and (station, number) in self._open:
            self._open.pop((station, number))["answer"] = rest[0]

    def write(self, path):
        path.write_text("".join(json.dumps(call) + "\n" for call in self.calls))

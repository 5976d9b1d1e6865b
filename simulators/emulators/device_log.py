"""The devices' own account of what they were told and what they did, to check a controller against."""

import csv
import math
from collections import defaultdict
from typing import TextIO

import numpy as np

from controller.clock import iso
from simulators.emulators.bank import Bank

COLUMNS = ("time", "id", "connector", "plugged", "command_kw", "command_age_s", "power_kw", "soc", "faults")


class DeviceLog:
    """CSV with a line for each connector once a second, and one more whenever its command changes."""

    def __init__(self, bank: Bank, file: TextIO) -> None:
        self._bank, self._file = bank, file
        self._writer = csv.writer(file, lineterminator="\n")
        self._writer.writerow(COLUMNS)
        # A spreadsheet would run an id that looks like a formula.
        self._ids = [f"'{spec.id}" if spec.id[0] in "=+-@" else spec.id for spec in bank.specs]
        self._logged_kw = bank.command_kw.copy()
        self._due_s = bank.time_s

    def write(self, utc_s: float) -> None:
        """Call after each step of the bank."""
        bank = self._bank
        if bank.time_s >= self._due_s - 1e-6:
            self._due_s = math.floor(bank.time_s + 1e-6) + 1
            rows = np.arange(bank.size)
        else:
            rows = np.flatnonzero(bank.command_kw != self._logged_kw)
        if not rows.size:
            return
        self._logged_kw[:] = bank.command_kw
        faults = defaultdict(list)
        for row, kind in bank.faults():
            faults[row].append(kind)
        time = iso(utc_s)
        for row in rows.tolist():
            age_s = bank.time_s - bank.heard_at_s[row]
            self._writer.writerow(
                (
                    time,
                    self._ids[row],
                    bank.specs[row].connector,
                    int(bank.plugged[row]),
                    f"{bank.command_kw[row]:.3f}",
                    "" if math.isnan(age_s) else f"{age_s:.2f}",
                    f"{bank.power_kw[row]:.3f}",
                    f"{bank.soc[row]:.6f}",
                    " ".join(faults.get(row, ())),
                )
            )
        self._file.flush()

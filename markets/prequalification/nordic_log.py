"""Test logs in the Nordic operators' format: ASCII CSV with CRLF, in MW, export positive, one file a test."""

import math
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from controller.dispatch.flexibility import offer_horizon_s
from markets.prequalification.programmes import NORDIC_SERVICES, Qualification
from markets.prequalification.trial import Log


def write_nordic_log(result: Qualification, log: Log, folder: Path, resource: str, area: str) -> Path:
    product, service = result.product, NORDIC_SERVICES[result.product.name]
    offers_kw = {"up": log.available_up_kw, "down": log.available_down_kw}
    offered_kw = offers_kw.get(product.directions, np.minimum(*offers_kw.values()))
    constant = np.ones(len(log.utc_s))
    numbers = {
        "InsAcPow": (-log.power_kw / 1000, 6),
        "GridFreq": (log.grid_hz, 3),
        "ApplFreqSig": (log.applied, 3),
        "CalcBaseline": (-log.baseline_kw / 1000, 6),
        "SOC": (100 * log.soc, 3),
        f"Cap_{service}": (constant * result.tested_kw / 1000, 6),
        f"ContStatus_{service}": (log.valid * constant, 0),
        # A lower bound: the energy behind the power on offer, in minutes of full activation.
        f"ResSize_{service}": (offered_kw * offer_horizon_s(product.endurance_s) / 60 / result.tested_kw, 3),
        f"NEM_{service}": (0 * constant, 0),
        f"AEM_{service}": (0 * constant, 0),
    }
    # The headers of a sine test carry its period.
    period = "".join(filter(str.isdigit, log.trial.name))
    moments = [datetime.fromtimestamp(round(utc_s, 3), UTC) for utc_s in log.utc_s.tolist()]
    columns = [[f"{moment:%Y%m%dT%H%M%S}.{moment.microsecond // 1000:03}" for moment in moments]]
    for values, digits in numbers.values():
        columns.append(
            ["" if math.isnan(v) else f"{round(v, digits) + 0.0:.{digits}f}" for v in values.tolist()]
        )
    rows = [[name + period for name in ("DateTime", *numbers)], *zip(*columns, strict=True)]

    test = f"Sine{period}" if period else log.trial.name.title().replace(" ", "")
    interval = f"{moments[0]:%Y%m%dT%H%M}-{moments[-1]:%Y%m%dT%H%M}"
    rate = f"{log.step_s:.0f}s" if log.step_s > 0.95 else f"{round(log.step_s, 2) * 1000:.0f}ms"
    path = folder / f"{resource}_{service}_{test}_{area}_UTC_{interval}_{rate}_{moments[-1]:%Y%m%d}.csv"
    path.write_bytes("".join(",".join(row) + "\r\n" for row in rows).encode("ascii"))
    return path

"""A known curve, written as loggers and people write theirs."""

import csv
import datetime
import io
import random
from typing import NamedTuple

import numpy as np

PREAMBLES = [
    ["Tracer test, reach 2"],
    ["Title:", "invented reach"],
    ["XLabel:", "time", "[hour]"],
    ["YLabel:", "time"],
    ["Mode", "time"],
    ["Instrument", "conc meter"],
    ["Operator", "unknown"],
    ["Start time", "unknown"],
    ["Serial", "20417"],
    ["Range", "0", "100"],
    ["Logged", "conc", "time"],
    ["# exported on 2024-06-14"],
]
TIMES = ["time", "Time (s)", "t / s", "elapsed [s]", "Seconds", "Stunde"]
VALUES = ["conc", "C (mg/L)", "CO2 / ppm", "Bromide", "SpCond µS/cm"]
START = datetime.datetime(2024, 6, 14, 10)


class Messy(NamedTuple):
    text: str
    options: dict
    t: np.ndarray
    value: np.ndarray


def _curve(pick, count):
    step = pick.choice([1, 10, 60, 900])
    steps = (
        [step] * count if pick.random() < 0.7 else [step * pick.randint(1, 5) for _ in range(count)]
    )
    t = np.cumsum(steps) - pick.choice([0, steps[0]])
    s = np.linspace(0.1, 3, count)
    shape = pick.choice([s**3 * np.exp(-3 * s), -np.expm1(-s), np.exp(-s)])
    noise = pick.choice([0, 0.01]) * np.array([pick.gauss(0, 1) for _ in s])
    return t, np.round(pick.choice([7, 3000]) * (shape / shape.max() + 0.05 + noise), 2)


def _clock(pick, t, late):
    """Return its columns. From the row `late` on, it is on summer time."""
    moments = [
        START + datetime.timedelta(seconds=int(s) + 3600 * (i >= late)) for i, s in enumerate(t)
    ]
    date = pick.choice(["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y"])
    forms = pick.choice([{"Timestamp": f"{date} %X"}, {"Date": date, "Time (HH:MM:SS)": "%X"}])
    return [(name, [m.strftime(form) for m in moments]) for name, form in forms.items()]


def _extras(pick, count):
    def wander(level):
        return [f"{level + pick.gauss(0, 0.3):.1f}" for _ in range(count)]

    return [
        ("T / °C", wander(25)),
        ("Temp (°C)", [f"{12 + 0.1 * i:.1f}" for i in range(count)]),
        ("Battery", wander(12)),
        ("Record", [str(i + 1) for i in range(count)]),
        ("Scan", [str(i + 101) for i in range(count)]),
        ("Time (Fract. Sec)", ["0"] * count),
        ("Integration time", ["0.5"] * count),
        ("Site", ["weir"] * count),
        ("Remark", [pick.choice(["ok", "ok", "cloudy, cold", "left\nbank"]) for _ in range(count)]),
    ]


def messy_table(seed):
    pick = random.Random(seed)
    count = pick.choice([6, 9, 20, 40])
    t, value = _curve(pick, count)
    has_header, options, readings = pick.random() < 0.75, {}, [f"{v:.2f}" for v in value]
    clocks = pick.choice(["elapsed", "elapsed", "stamps", "both"])
    times = (
        []
        if clocks == "stamps"
        else [(pick.choice(TIMES[: 5 + (clocks != "both")]), list(map(str, t)))]
    )
    if clocks != "elapsed":
        changes = clocks == "both" and has_header and pick.random() < 0.3
        times += _clock(pick, t, count // 2 if changes else count)
        if clocks == "stamps" or pick.random() < 0.5:
            options["release"] = str(START)
    unit = []
    if pick.random() < 0.2:
        ranged = (value > 2000) & (pick.random() < 0.5) & (value[0] < 2000) & (value[-1] < 2000)
        readings = [
            f"{v / 1000:.5f}" if r else f"{v:.2f}" for v, r in zip(value, ranged, strict=True)
        ]
        unit = [("Unit", ["mS/cm" if r else "µS/cm" for r in ranged])]
    groups = [times, [(pick.choice(VALUES), readings), *unit]]
    groups += [[extra] for extra in pick.sample(_extras(pick, count), pick.choice([0, 0, 1, 3]))]
    if has_header and times[0][0] != "Stunde":  # or only the order tells the columns apart
        pick.shuffle(groups)
    names, cells = zip(*(column for group in groups for column in group), strict=True)

    out, delimiter = io.StringIO(), pick.choice(",;\t")
    quoting = pick.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    writer = csv.writer(out, delimiter=delimiter, quoting=quoting, lineterminator="\n")
    preamble = pick.sample(PREAMBLES, pick.choice([0, 1, 2, 4]))
    # A last line of words that touches the data is their header, for all that anyone can tell.
    writer.writerows([*preamble, []] if not has_header or pick.random() < 0.5 else preamble)
    writer.writerows([names] * has_header + list(zip(*cells, strict=True)))
    return Messy(out.getvalue(), options, t, value)

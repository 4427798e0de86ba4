"""Stata, SPSS and SAS store a date as a number, which only its display format tells from any other.

pyreadstat's own conversion knows few of those formats, wraps a duration at 24 hours, and fails past the year 9999.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

DAY = 86_400  # seconds
MOST_SECONDS = 9e12  # as microseconds, these fill 64 bits
ORIGINS = {"Stata": "1960-01-01", "SAS": "1960-01-01", "SPSS": "1582-10-14"}
# SAS has no leap day in a year that 4000 divides, so it counts a day less from each of these on.
SKIPPED_LEAP_DAYS = ("4000-02-29", "8000-02-29")
MOMENT, TIME_OF_DAY, DURATION = pa.timestamp("us"), pa.time64("us"), pa.duration("us")


@dataclass(frozen=True)
class Clock:
    """What a number counts: so many `seconds`, or else the parts of a year, of which there are `periods`."""

    type: Any
    seconds: float = 1
    periods: int = 0

    def read(self, numbers: np.ndarray, program: str) -> Any:
        """An Arrow array. A period is its first day."""
        seconds = numbers * self.seconds
        known = np.abs(seconds) < MOST_SECONDS / (366 * DAY if self.periods else 1)
        seconds = np.where(known, seconds, 0)
        origin = np.datetime64(ORIGINS[program], "us")
        if self.periods == 52:  # Stata's weeks begin anew with each year
            years, weeks = np.divmod(np.floor(seconds).astype(np.int64), 52)
            moments = origin.astype("M8[Y]") + years + 7 * weeks.astype("m8[D]")
        elif self.periods:
            moments = origin.astype("M8[M]") + np.floor(seconds).astype(np.int64) * (12 // self.periods)
        else:
            # A double holds the seconds since 1582 to a few microseconds only.
            ticks = np.round(1000 * (seconds % DAY if self.type == TIME_OF_DAY else seconds)).astype(np.int64)
            moments = (origin if self.type == MOMENT else np.datetime64(0, "us")) + ticks.astype("m8[ms]")
        if program == "SAS" and self.type == MOMENT:
            for leap_day in SKIPPED_LEAP_DAYS:
                moments[moments >= np.datetime64(leap_day)] += np.timedelta64(1, "D")
        return pa.array(moments.astype("M8[us]").view(np.int64), mask=~known).cast(self.type)


_SAS_WIDTH = r"\d*\.?\d*"
# The first pattern that matches holds. Formats that show only a weekday or the name of a month are dates too.
FORMATS = {
    "Stata": {
        r"%-?t[cC]([Hh][Hh]|MM|mm|SS|ss|\.s+|[AaPp]\.?[Mm]\.?|[:_ ])+": Clock(TIME_OF_DAY, 0.001),
        r"%-?t[cC].*": Clock(MOMENT, 0.001),
        r"%-?t?d.*": Clock(MOMENT, DAY),
        r"%-?tw.*": Clock(MOMENT, periods=52),
        r"%-?tm.*": Clock(MOMENT, periods=12),
        r"%-?tq.*": Clock(MOMENT, periods=4),
        r"%-?th.*": Clock(MOMENT, periods=2),
    },
    "SPSS": {
        r"([AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR)[\d.]*": Clock(MOMENT),
        r"[DM]?TIME[\d.]*": Clock(DURATION),
    },
    "SAS": {
        r"(DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM[A-Z]*|EURDFDT|([BE]|IS)8601D[NTXZ])"
        + _SAS_WIDTH: Clock(MOMENT),
        r"(DATE|DAY|DOWNAME|JULDAY|JULIAN|MONNAME|MONTH|MONYY|QTRR?|WEEKDAT[EX]|WEEKDAY|WEEK[UVW]|WORDDAT[EX]|YEAR|"
        r"YYMON|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|NLDATE[A-Z]*|EURDF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|"
        r"([BE]|IS)8601DA)" + _SAS_WIDTH: Clock(MOMENT, DAY),
        r"(TOD|TIMEAMPM|NLTIME|NLTIMAP|([BE]|IS)8601(T[MXZ]|LZ))" + _SAS_WIDTH: Clock(TIME_OF_DAY),
        r"(TIME|HHMM|HOUR|MMSS)" + _SAS_WIDTH: Clock(DURATION),
    },
}


def clock_of(display: str | None, program: str) -> Clock | None:
    """None for a format of plain numbers."""
    display = display or "" if program == "Stata" else (display or "").upper()
    return next((clock for pattern, clock in FORMATS[program].items() if re.fullmatch(pattern, display)), None)

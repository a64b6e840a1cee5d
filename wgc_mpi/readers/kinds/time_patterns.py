"""Regular expressions for the parts of dates and times. They suit Python's and Arrow's engine."""

from __future__ import annotations

import re

DAY, MONTH = r"(?P<day>0?[1-9]|[12]\d|3[01])", r"(?P<month>0?[1-9]|1[0-2])"
YEAR, ANY_YEAR = r"(?P<year>1[5-9]\d\d|2\d\d\d|9999|0001)", r"(?P<year>[12]\d\d\d|9999|\d\d)"
NAME = (
    r"(?P<name>jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)\.?"
)
SECONDS = r":(?P<minute>[0-5]\d)(?::(?P<second>(?:[0-5]\d|60)(?:[.,]\d+)?))?"
_BLANK = "[ \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}]?"
HOUR, HALF = r"(?P<hour>[01]?\d|2[0-4])", rf"(?:{_BLANK}(?P<half>[ap])\.?m\.?)?"
ZONES = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9}
ZONES |= {"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_OFFSET = r"(?: ?(?P<sign>[+-])(?P<zone>[01]\d):?(?P<zone_minute>[0-5]\d)?)?"
ZONE = rf"(?: ?(?P<place>z|[a-z][a-z][a-z]?t|utc))?{_OFFSET}"
_JAVA_PART = re.compile(r"'((?:[^']|'')+)'|('')|([a-zA-Z])\3*|.")
_JAVA_FIELDS = {
    **dict.fromkeys("yY", r"(?P<year>\d{4})"),
    **dict.fromkeys("ML", MONTH),
    **dict.fromkeys("HhK", HOUR),
    **dict.fromkeys("zZX", ZONE),
    "d": DAY,
    "D": r"(?P<day_of_year>0?0?[1-9]|0?[1-9]\d|[12]\d\d|3[0-5]\d|36[0-6])",
    "k": rf"(?:24|{HOUR})",
    "m": r"(?P<minute>[0-5]?\d)",
    "s": r"(?P<second>[0-5]?\d)",
    "S": r"(?P<millisecond>\d\d?\d?)",
    "a": r"(?P<half>[ap])m",
    "E": "[a-z]+",
    "G": "ad",
}


def from_java(pattern: str) -> str | None:
    """Translate a pattern of Java's SimpleDateFormat, or return None if it cannot be read."""
    parts = list(_JAVA_PART.finditer(pattern))
    letters = "".join(part[3] or " " for part in parts)
    # People write yyyy-mm-dd and MM/DD/YY, and mean neither minutes nor days of the year.
    if "d" in letters and not set(letters) & set("MLHhKk"):
        letters = letters.replace("m", "M")
    if "M" in letters:
        letters = letters.replace("D", "d")
    if not set(letters) <= {" ", *_JAVA_FIELDS}:
        return None
    regex = ""
    for place, (letter, part) in enumerate(zip(letters, parts, strict=True)):
        literal = (part[1] or part[2] or part[0]).replace("''", "'")
        field = _JAVA_FIELDS.get(letter, re.escape(literal))
        if letter in "ML" and len(part[0]) > 2:
            field = NAME
        elif letter in "yY" and len(part[0]) <= 2:
            field = r"(?P<year>\d\d|\d{4})"
        elif letter == "S" and len(part[0]) > 3:
            field = r"(?P<millisecond>\d{3})\d*"
        elif letter != " " and len(letters[max(0, place - 1) : place + 2].replace(" ", "")) > 1:
            # Only their widths tell fields apart that touch, as in yyyyMMdd.
            field = (
                re.sub(r"(?<=[0\]])\?", "", field)
                if len(part[0]) > 1 and letter not in "zZX"
                else field
            )
        regex += field
    regex += "".join(f"(?P<{n}>)" for n in ("year", "place", "sign") if f"<{n}>" not in regex)
    names = re.findall(r"\(\?P<(\w+)>", regex)
    return f"(?i)^{regex}$" if len(set(names)) == len(names) else None

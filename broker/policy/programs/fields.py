"""The kinds of value that the sections of a policy file share."""

import re
from datetime import timedelta
from typing import Annotated

from pydantic import BeforeValidator, Field

from broker.policy.timeline import YEAR


def _percent(written: object) -> object:
    found = re.fullmatch(r"\s*(-?\d+(?:\.\d+)?)\s*%\s*", written) if isinstance(written, str) else None
    return float(found[1]) / 100 if found else written


Fraction = Annotated[float, BeforeValidator(_percent), Field(ge=0, le=1)]
Duration = Annotated[timedelta, Field(gt=timedelta(0), le=YEAR)]
DurationOrZero = Annotated[timedelta, Field(ge=timedelta(0), le=YEAR)]
Count = Annotated[int, Field(ge=1)]

"""How a programme's signal is spelt in OpenADR 3, where a utility or its schools depart from the standard."""

from typing import Annotated, Literal

from pydantic import Field

from broker.policy.programs.calendar import PolicySection

PayloadType = Annotated[str, Field(min_length=1, max_length=128)]


class PayloadRule(PolicySection):
    payload_type: PayloadType | None = None
    """The payload that carries the programme's `signal`, if not the standard one."""
    shed_sign: Literal["negative", "positive"] = "negative"
    """The sign of a change that lowers the load."""
    acknowledgement: PayloadType | None = None
    """The report payload with which an event is answered."""


class OpenAdr3Rules(PolicySection):
    utility: PayloadRule = PayloadRule()
    """How the utility writes the programme's events."""
    schools: PayloadRule = PayloadRule()
    """How they are written for schools."""
    send_tests: bool = False
    """Send drills and test events to OpenADR 3 schools, which cannot tell them from real ones."""

"""The messages of the EiRegisterParty service."""

from dataclasses import dataclass
from datetime import timedelta
from enum import StrEnum

from broker.oadr2.messages.ids import RegistrationId, RequestId, VenId, VtnId
from broker.oadr2.messages.response import EiResponse


class ProfileName(StrEnum):
    A = "2.0a"
    B = "2.0b"


class TransportName(StrEnum):
    SIMPLE_HTTP = "simpleHttp"
    XMPP = "xmpp"


class Service(StrEnum):
    EVENT = "EiEvent"
    OPT = "EiOpt"
    REPORT = "EiReport"
    REGISTER_PARTY = "EiRegisterParty"
    POLL = "OadrPoll"


@dataclass(frozen=True, slots=True)
class Profile:
    name: ProfileName = ProfileName.B
    transports: tuple[TransportName, ...] = (TransportName.SIMPLE_HTTP,)


@dataclass(frozen=True, slots=True)
class Info:
    key: str
    value: str


@dataclass(frozen=True, slots=True)
class ServiceInfo:
    service: Service
    info: tuple[Info, ...]


@dataclass(frozen=True, slots=True)
class Extension:
    name: str
    info: tuple[Info, ...] = ()


@dataclass(frozen=True, slots=True)
class QueryRegistration:
    request_id: RequestId


@dataclass(frozen=True, slots=True)
class CreatePartyRegistration:
    request_id: RequestId
    registration_id: RegistrationId | None = None
    ven_id: VenId | None = None
    profile_name: ProfileName = ProfileName.B
    transport_name: TransportName = TransportName.SIMPLE_HTTP
    transport_address: str | None = None
    report_only: bool = False
    xml_signature: bool = False
    ven_name: str | None = None
    http_pull_model: bool | None = None


@dataclass(frozen=True, slots=True)
class CreatedPartyRegistration:
    response: EiResponse
    vtn_id: VtnId
    registration_id: RegistrationId | None = None
    ven_id: VenId | None = None
    profiles: tuple[Profile, ...] = (Profile(),)
    poll_every: timedelta | None = None
    service_info: tuple[ServiceInfo, ...] = ()
    extensions: tuple[Extension, ...] = ()


@dataclass(frozen=True, slots=True)
class CancelPartyRegistration:
    request_id: RequestId
    registration_id: RegistrationId
    ven_id: VenId | None = None


@dataclass(frozen=True, slots=True)
class CanceledPartyRegistration:
    response: EiResponse
    registration_id: RegistrationId | None = None
    ven_id: VenId | None = None


@dataclass(frozen=True, slots=True)
class RequestReregistration:
    ven_id: VenId

"""The 23 messages, and the service that each belongs to."""

from typing import TypeAlias, get_args

from broker.oadr2.messages import event, opt, registration, report
from broker.oadr2.messages.registration import Service
from broker.oadr2.messages.response import Poll, Response

_EventMessage: TypeAlias = event.DistributeEvent | event.CreatedEvent | event.RequestEvent | Response
_OptMessage: TypeAlias = opt.CreateOpt | opt.CreatedOpt | opt.CancelOpt | opt.CanceledOpt
_ReportMessage: TypeAlias = (
    report.RegisterReport
    | report.RegisteredReport
    | report.CreateReport
    | report.CreatedReport
    | report.UpdateReport
    | report.UpdatedReport
    | report.CancelReport
    | report.CanceledReport
)
_RegistrationMessage: TypeAlias = (
    registration.QueryRegistration
    | registration.CreatePartyRegistration
    | registration.CreatedPartyRegistration
    | registration.CancelPartyRegistration
    | registration.CanceledPartyRegistration
    | registration.RequestReregistration
)
Message: TypeAlias = _EventMessage | _OptMessage | _ReportMessage | _RegistrationMessage | Poll

SERVICES: dict[type, Service] = {
    **dict.fromkeys(get_args(_EventMessage), Service.EVENT),
    **dict.fromkeys(get_args(_OptMessage), Service.OPT),
    **dict.fromkeys(get_args(_ReportMessage), Service.REPORT),
    **dict.fromkeys(get_args(_RegistrationMessage), Service.REGISTER_PARTY),
    Poll: Service.POLL,
}


def service_of(message: Message) -> Service:
    """The endpoint that takes this message. Any service may carry a `Response`; it counts as EiEvent's."""
    return SERVICES[type(message)]


def name_of(message: Message) -> str:
    """Its element's name, such as oadrPoll."""
    return f"oadr{type(message).__name__}"

"""/programs: a school sees the one that it is enrolled in."""

from datetime import UTC, datetime

from broker.oadr3 import messages as m
from broker.oadr3.downstream.request import RestReply, RestRequest, Routes, forbidden
from broker.oadr3.downstream.vens import is_targeted
from broker.oadr3.mapping.ids import object_id
from broker.oadr3.mapping.school_event import write_program
from broker.policy.programs.program import stand_in


async def list_programs(request: RestRequest) -> RestReply:
    program = _own(request)
    return request.reply_page([program] if await is_targeted(request, program.program_name) else [])


async def get_program(request: RestRequest) -> RestReply:
    return request.reply(request.pick({object_id(request.site.program): _own(request)}, "program"))


def _own(request: RestRequest) -> m.ProgramObject:
    program_id = request.site.program
    program = request.context.programs.get(program_id) or stand_in(program_id, "split")
    return write_program(program, datetime(request.context.clock.now().year, 1, 1, tzinfo=UTC))


ROUTES: Routes = {
    "/programs": {"GET": list_programs, "POST": forbidden},
    "/programs/{id}": {"GET": get_program, "PUT": forbidden, "DELETE": forbidden},
}

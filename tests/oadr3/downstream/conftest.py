import pytest

from tests.oadr3.support.schools import SITES, with_listener


@pytest.fixture
def make_rig3(make_rig):
    """A rig with the OpenADR 3 listener: S001 speaks 3.0.1, S002 3.1, and S003 2.0b."""

    async def make(settings=None, sites=SITES, **options):
        return await make_rig(settings=with_listener(settings), sites=sites, **options)

    return make

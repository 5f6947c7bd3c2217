"""The garbage collector stops every request while it works, so an ordinary send must leave it nothing to do."""

import gc

from tests.support.files import file

SENDS = 50


async def test_a_send_leaves_no_cycle(rig):
    await rig.start(file("daily: {quota: {max: 5, window: 24h}, per: person}"))
    await rig.push("first")
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        for n in range(SENDS):
            assert (await rig.push(f"user-{n}")).status == "sent"
        gc.collect()
        assert {type(each) for each in gc.garbage if type(each).__module__.startswith("gateway.")} == set()
    finally:
        gc.set_debug(0)
        gc.garbage.clear()

import asyncio
from unittest.mock import Mock

from gateway.proxy.deadlines import Deadlines
from gateway.simulation import virtual_time


def test_each_exchange_is_cut_off_at_its_own_deadline_unless_it_has_ended():
    async def cut_offs():
        loop, deadlines, cut = asyncio.get_running_loop(), Deadlines(), {}
        start = loop.time()

        def begin(seconds):
            def abort():
                cut[seconds] = round(loop.time() - start)
                loop.call_soon(deadlines.forget, transport)

            deadlines.watch(transport := Mock(abort=abort), start + seconds)
            return transport

        *_, answered, _ = map(begin, (100, 30, 5, 45))
        deadlines.forget(answered)
        await asyncio.sleep(200)
        return cut

    assert virtual_time.run(cut_offs()) == {30: 30, 45: 45, 100: 100}

import asyncio

import pytest

from gateway.clock import DAY, SECOND
from gateway.simulation import virtual_time


@pytest.mark.parametrize("span", [0, 1, 100, 3 * DAY])
def test_an_idle_wait_ends_on_time_and_after_all_that_is_due_by_then(span):
    async def main():
        clock, woke = virtual_time.clock(DAY), []

        async def sleeper(delay):
            await asyncio.sleep(delay / SECOND)
            await asyncio.sleep(0)
            woke.append(clock.now() - DAY)

        sleepers = [asyncio.create_task(sleeper(delay)) for delay in (span + 1, span, span // 2)]
        await virtual_time.idle(span)
        assert (clock.now() - DAY, woke) == (span, [span // 2, span])
        await asyncio.gather(*sleepers)

    virtual_time.run(main())

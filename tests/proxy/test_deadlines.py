import asyncio

from gateway.proxy.pool import ProviderConnection
from gateway.simulation import virtual_time


def test_each_exchange_is_cut_off_at_its_own_deadline_unless_it_has_ended():
    async def cut_offs():
        loop, cut = asyncio.get_running_loop(), {}
        start = loop.time()

        async def wait(connection, seconds):
            try:
                await connection.receive(start + seconds)
            except TimeoutError:
                cut[seconds] = round(loop.time() - start)

        async def exchange(answered, unanswered):
            connection = ProviderConnection()
            loop.call_later(1, connection.data_received, b"HTTP/1.1 204 No Content\r\n\r\n")
            await wait(connection, answered)
            await wait(connection, unanswered)

        await asyncio.gather(exchange(5, 100), exchange(60, 30), exchange(5, 45))
        await asyncio.sleep(200)
        return cut

    assert virtual_time.run(cut_offs()) == {30: 30, 45: 45, 100: 100}

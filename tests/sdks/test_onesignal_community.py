"""npm's `onesignal-node`, which speaks the older API, through `sendgate serve`."""

import asyncio
import json

from tests.support.calls import APP
from tests.support.node import NODE, node
from tests.support.onesignal import policy

SCRIPT = """
    import { Client } from "onesignal-node";
    const [app, apiRoot] = process.argv.slice(1);
    const client = new Client(app, "test-key", { apiRoot });
    const push = (value) =>
      client.createNotification({
        contents: { en: "Hi" },
        filters: [{ field: "tag", key: "uid", relation: "=", value }],
      });
    await push("ann");
    const { id } = (await push("ann")).body;
    const viewed = (await client.viewNotification(id)).body.sendgate_status;
    const cancelled = (await client.cancelNotification(id)).body.success;
    const refused = await client
      .createNotification({ contents: { en: "Hi" }, include_phone_numbers: ["+14155550123"] })
      .catch((error) => [error.statusCode, JSON.parse(error.body).errors.length]);
    console.log(JSON.stringify({ viewed, cancelled, refused }));
"""
POLICIES = """
    policies:
      cap: {quota: {max: 1, window: 1h}, per: person, on_limit: {defer: 2h}}
      no-texts: {match: {channel: sms}, deny: Not now}
"""


async def test_it_sends_views_cancels_and_reads_a_refusal(rig, serve):
    gateway = await serve(policy("subscribers: 1000, user_tags: uid", POLICIES)).start()
    client = await asyncio.create_subprocess_exec(
        *node(), SCRIPT, APP, f"{gateway.url}/push", cwd=NODE, stdout=asyncio.subprocess.PIPE
    )
    output, _ = await client.communicate()
    assert json.loads(output) == {"viewed": "deferred", "cancelled": True, "refused": [403, 1]}
    assert len(rig.sandbox.onesignal.deliveries) == 1

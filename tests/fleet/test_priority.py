from tests.support.fleet import texts

POLICIES = """
    classes: {otp: {priority: 10}}
    policies:
      pace:
        rate: {max: 1, window: 1s}
        on_limit: {defer: 1h}
        overrides: [{match: {campaign: wait}, on_limit: {wait: 5s}}]
"""


async def test_a_code_goes_ahead_of_another_gateways_backlog(fleet, sandbox):
    one, other = await fleet.start(2, POLICIES)
    for n in range(30):
        await one.push(str(n), text="promotion")
    await other.push("ann", text="deferred", headers={"Sendgate-Class": "otp"})
    before = len(sandbox.onesignal.deliveries)
    code = await other.push(
        "bob", text="waited", headers={"Sendgate-Class": "otp", "Sendgate-Campaign": "wait"}
    )
    assert code.status == "sent"
    # One promotion may have been on its way already.
    assert texts(sandbox.onesignal)[before:].count("promotion") <= 1
    assert "deferred" in texts(sandbox.onesignal)


async def test_a_waiting_code_follows_a_deferred_one_on_the_same_gateway(fleet, sandbox):
    [gateway] = await fleet.start(1, POLICIES)
    await gateway.push("reader", text="promotion")
    await gateway.push("ann", text="deferred", headers={"Sendgate-Class": "otp"})
    await gateway.push("bob", text="waited", headers={"Sendgate-Class": "otp", "Sendgate-Campaign": "wait"})
    assert texts(sandbox.onesignal) == ["promotion", "deferred", "waited"]

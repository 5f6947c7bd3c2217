from gateway.sandbox import Email

EMAIL = {"from": "shop@example.com", "to": "ann@example.com", "subject": "Hi", "text": "Hello"}


def test_two_requests_a_second(clock, call):
    email = Email(clock)
    id = call(email, "POST /emails", EMAIL).json()["id"]
    assert call(email, f"GET /emails/{id}").json()["to"] == ["ann@example.com"]
    refused = call(email, "POST /emails", EMAIL).json()
    assert refused == {"statusCode": 429, "name": "rate_limit_exceeded", "message": "Too many requests"}


def test_a_key_replays_the_same_body_and_refuses_another(clock, call):
    email = Email(clock, plan="unlimited")
    bodies = [EMAIL, EMAIL, EMAIL | {"to": ["bob@example.com"]}]
    first, again, other = (call(email, "POST /emails", body, **{"Idempotency-Key": "k"}) for body in bodies)
    assert (again.body, other.status, len(email.deliveries)) == (first.body, 409, 1)

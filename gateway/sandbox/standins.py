"""One stand-in of each provider."""

from collections.abc import Callable
from typing import Any

from gateway.sandbox.customerio import CustomerIO
from gateway.sandbox.email import Email
from gateway.sandbox.onesignal import OneSignal
from gateway.sandbox.sendblue import Sendblue
from gateway.sandbox.standin import StandIn
from gateway.sandbox.twilio import Twilio


class StandIns:
    def __init__(self, now: Callable[[], float]) -> None:
        self.onesignal = OneSignal(now)
        self.sendblue = Sendblue(now)
        self.customerio = CustomerIO(now)
        self.twilio = Twilio(now)
        self.email = Email(now)
        standins: list[StandIn[Any]] = [
            self.onesignal,
            self.sendblue,
            self.customerio,
            self.twilio,
            self.email,
        ]
        self.standins = {standin.name: standin for standin in standins}

    def reset(self) -> None:
        """Forget all traffic and clear the faults. Settings stay."""
        for standin in self.standins.values():
            standin.reset()
            standin.faults.clear()

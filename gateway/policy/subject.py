"""A call as policies see it."""

from collections.abc import Mapping

from msgspec import Struct


class Choice(Struct, frozen=True, omit_defaults=True):
    """An opt-out or an opt-in. Where a member is in `facts.Consent`, it means the same."""

    opted_out: bool
    at: int
    channel: str = ""
    lines: tuple[str, ...] = ()
    is_unsubscribe: bool = False
    reason: bytes = b""  # an operator's, sealed


class Contact(Struct, frozen=True, omit_defaults=True):
    """What is known of one address. It is stored under the address's tag, and holds no address itself."""

    person: str = ""  # shared by all the addresses of one user; empty while the address stands alone
    users: dict[str, str] = {}  # scope -> the user it belongs to in that provider account
    linked_on: tuple[str, ...] = ()  # of a user: the channels on which a send has given it an address
    devices: dict[str, int] = {}  # of a user: channel -> subscriptions that can be reached
    opted_out: dict[str, int] = {}  # scope -> when
    opted_in: dict[str, int] = {}  # scope -> when, so that a late opt-out cannot undo it
    choices: dict[str, list[Choice]] = {}  # scope -> what those two times leave out, if anything
    unreachable: dict[str, int] = {}  # scope -> until when; a device that is off may come back unseen
    lines: dict[str, str] = {}  # upstream -> the contact's own line
    heard: dict[str, int] = {}  # line -> their last message
    told: dict[str, int] = {}  # line -> our last message


STRANGER = Contact()


class Target(Struct, gc=False):
    address: str
    tag: str
    person: str  # the address's own tag, unless it is known to be one of a user's
    deliveries: int
    contact: Contact
    other_person: str = (
        ""  # whom the call shows to be the same, which is not known until the provider takes it
    )


class Subject(Struct, gc=False):
    fields: dict[str, str]  # every field that has one value for the whole call
    targets: list[Target]
    audience: int | None = None  # deliveries to recipients the call does not name
    weight: int = 1
    send_at: int | None = None
    subscribers: int | None = None
    people: Mapping[str, str] = {}  # for each address that a `person` condition names, its person
    private: Mapping[str, str] = {}  # what the fields that are concealed stand for
    clock_ahead: int = 0  # how far `now` is ahead of the time of day, after a step of the clock
    segments: int = 1  # of each delivery
    repeats: Mapping[str, int] = {}  # messages for each address that has several

    def value(self, field: str) -> str:
        """For a condition to judge. It is never stored or shown."""
        return self.private.get(field) or self.fields.get(field, "")

    @property
    def conversation(self) -> str:
        """Our end of the conversation: the line, or the upstream where there are no lines."""
        return self.fields["line"] or self.fields["upstream"]

    @property
    def is_marketing(self) -> bool:
        return self.fields.get("class", "").lower() == "marketing"

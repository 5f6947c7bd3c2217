from gateway.clock import Clock

START = 1_800_000_000_000  # 2027-01-15T08:00:00Z


def stopped_clock(start=START):
    """Moves only when it is set."""
    return Clock(start, ticks=lambda: 0)


def advance(clock, span):
    clock.set(clock.now() + span)

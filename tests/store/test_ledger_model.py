"""Each store's ledgers, held to a model too naive to be wrong."""

import itertools

from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.clock import NEVER
from gateway.ledger import Charge, Entry
from tests.support.clocks import advance

TICK = 1000  # entries must outlive the test in real time, whatever the injected clock says
WINDOW = 20 * TICK

steps = st.lists(
    st.one_of(
        st.tuples(st.just("send"), st.integers(1, 4), st.sampled_from([0, 0, 0, 0, 3, 19, 20, 45])),
        st.tuples(st.just("send"), st.just(1), st.just(0)),
        st.tuples(st.just("wait"), st.sampled_from([1, TICK - 1, TICK, 3 * TICK, WINDOW - 1, WINDOW])),
        st.tuples(st.just("refund"), st.integers(0, 100)),
        st.tuples(st.just("retry")),
    ),
    min_size=15,
    max_size=60,
)
ledger_names = (f"ledger-{n}" for n in itertools.count())


def fits_rolling(sent, at, cost, limit, window=WINDOW):
    ends = [at] + [moment for moment, _ in sent if at < moment < at + window]
    return all(cost + sum(w for t, w in sent if end - window < t <= end) <= limit for end in ends)


def fits_calendar(sent, at, cost, limit):
    return cost + sum(w for t, w in sent if t // WINDOW == at // WINDOW) <= limit


async def run(store, script, limit, grain, calendar, check):
    key, sent, entries, refused = next(ledger_names), [], [], None

    async def send(cost, at):
        def decide(tx):
            start = at // WINDOW * WINDOW if calendar else None
            forget = tx.now // WINDOW * WINDOW - 1 if calendar else tx.now - WINDOW
            charge = Charge([key], cost, limit, at, WINDOW, grain, forget, start)
            entry = Entry([key], charge.stamp, cost, charge.expires)
            if not (fit := tx.measure(charge)).full:
                tx.enter(entry)
            return fit.full.get(key), entry

        retry_at, entry = await store.transact(decide)
        check(sent, at, cost, retry_at)
        if retry_at is None:
            sent.append((at, cost))
            entries.append(entry)
        return retry_at

    for step in script:
        last_refusal, refused = refused, None
        match step:
            case "send", cost, ahead:
                retry_at = await send(cost, store.clock.now() + ahead * TICK)
                refused = (cost, retry_at) if retry_at not in (None, NEVER) else None
            case "wait", span:
                advance(store.clock, span)
            case "refund", choice if sent:
                del sent[index := choice % len(sent)]
                refund = entries.pop(index).refund()
                await store.transact(lambda tx, refund=refund: tx.enter(refund))
            case ("retry",) if last_refusal:
                cost, retry_at = last_refusal
                store.clock.set(retry_at)
                scheduled_there = calendar and any(moment >= retry_at for moment, _ in sent)
                assert await send(cost, retry_at) is None or scheduled_there


@given(script=steps, limit=st.sampled_from([0, 3, 7, 25]))
@settings(max_examples=150)
async def test_a_rolling_window_is_exact_and_a_retry_at_the_stated_moment_passes(store, script, limit):
    def check(sent, at, cost, retry_at):
        moments = sorted({at} | {moment + WINDOW for moment, _ in sent if moment + WINDOW > at})
        earliest = next((moment for moment in moments if fits_rolling(sent, moment, cost, limit)), NEVER)
        assert (retry_at or at) == earliest

    await run(store, script, limit, grain=1, calendar=False, check=check)


@given(script=steps, limit=st.sampled_from([3, 7, 25]), grain=st.sampled_from([700, 2000]))
@settings(max_examples=100)
async def test_slices_err_only_towards_refusing_and_by_under_one_slice(store, script, limit, grain):
    def check(sent, at, cost, retry_at):
        if retry_at is None:
            assert fits_rolling(sent, at, cost, limit)
        else:
            assert not fits_rolling(sent, at, cost, limit, window=WINDOW + 2 * grain)
            if all(moment <= at for moment, _ in sent):
                assert not fits_rolling(sent, at, cost, limit, window=WINDOW + grain)

    await run(store, script, limit, grain, calendar=False, check=check)


@given(script=steps, limit=st.sampled_from([3, 7, 25]), grain=st.sampled_from([1, 700]))
@settings(max_examples=100)
async def test_a_calendar_window_is_exact(store, script, limit, grain):
    def check(sent, at, cost, retry_at):
        next_period = NEVER if cost > limit else (at // WINDOW + 1) * WINDOW
        assert retry_at == (None if fits_calendar(sent, at, cost, limit) else next_period)

    await run(store, script, limit, grain, calendar=True, check=check)

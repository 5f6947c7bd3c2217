import asyncio
import itertools

from gateway.simulation.virtual_time import run
from gateway.store.group import Group


async def run_with_joiners(*each_turn, turn_takes=0.001):
    runs = []
    group = Group(runs.append, most_turns=6, timer=itertools.count(1, turn_takes).__next__)
    for members in each_turn:
        for member in members:
            group.join(member)
        await asyncio.sleep(0)
    for _ in range(20):
        await asyncio.sleep(0)
    return runs


def test_those_who_join_a_few_turns_apart_run_together():
    assert run(run_with_joiners("a", "", "bc")) == [["a", "b", "c"]]


def test_nobody_is_waited_for_while_the_loop_is_idle():
    assert run(run_with_joiners("a", "", "", "bc", turn_takes=1e-6)) == [["a"], ["b", "c"]]


def test_a_steady_trickle_does_not_keep_a_group_open():
    runs = run(run_with_joiners(*([n] for n in range(30))))
    assert [member for members in runs for member in members] == list(range(30))
    assert max(map(len, runs)) < 10


def test_a_large_group_waits_for_nobody():
    assert run(run_with_joiners(range(100), "a")) == [list(range(100)), ["a"]]

from itertools import cycle, islice

from gateway.imports.pace import LARGEST_BATCH, SHORTEST_REST, SMALLEST_BATCH, TURN, Pace

FREE, TAKEN = False, True  # the lock, when a batch asks for it


def after(waits, took=TURN, pace=None):
    pace = pace or Pace()
    for had_to_wait in islice(cycle(waits), 100):
        pace.note(took, had_to_wait=had_to_wait)
    return pace


def test_a_batch_grows_to_fill_a_turn_within_bounds():
    pace = after([FREE], took=TURN / 2)
    assert pace.size == LARGEST_BATCH
    assert after([FREE], took=2 * TURN, pace=pace).size == SMALLEST_BATCH


def test_a_rare_collision_adds_no_rest():
    assert after([TAKEN] + [FREE] * 9).rest == SHORTEST_REST


def test_even_a_gateway_that_seems_idle_is_left_a_gap():
    assert after([FREE]).rest == SHORTEST_REST


def test_a_busy_gateway_has_most_of_the_time_for_as_long_as_it_is_busy():
    pace = after([TAKEN, FREE])
    assert pace.rest > 2 * TURN
    assert after([FREE], pace=pace).rest == SHORTEST_REST


def test_a_stalled_disk_earns_no_long_rest():
    assert after([TAKEN], took=60).rest < 0.1

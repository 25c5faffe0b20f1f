"""The clock here is the test's own, and moves only when the poll gives way."""

import pytest

from bridge import transport


@pytest.mark.parametrize(
    ("poll_ms", "turn_ns", "polls"),
    [(2, 10_000, [200] * 5), (2, 3_000_000, [1, 1, 1, 0, 0]), (6, 3_000_000, [2] * 5)],
)
def test_polling_rests_while_others_take_the_core_and_is_tried_again(monkeypatch, poll_ms, turn_ns, polls):
    class Computer:
        now_ns, polls = 10**12, 0

        def get(self, option):
            return 0

        def give_way(self):
            self.now_ns, self.polls = self.now_ns + turn_ns, self.polls + 1

        def wait(self):
            self.polls = 0
            poll.wait(self, self.now_ns + poll_ms * 1_000_000)
            return self.polls

    computer = Computer()
    monkeypatch.setattr(transport, "perf_counter_ns", lambda: computer.now_ns)
    monkeypatch.setattr(transport, "_give_way", computer.give_way)
    poll = transport.BusyPoll(poll_ms)
    assert [computer.wait() for _ in polls] == polls
    computer.now_ns += 10**9
    assert computer.wait() == polls[0]

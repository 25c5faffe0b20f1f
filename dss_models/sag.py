"""The search for the highest source voltage at which the source's current is within its limit.

The current is not monotone in the voltage. Loads of constant power draw more as it falls, until they reach
their knee; impedances and capacitors draw less; generators cancel part of either. So where they are mixed the
search walks down through the range of the knees, in steps too short to pass over a voltage that fits, and
only then closes in.
"""

from collections.abc import Callable

from dss_models.state import State

# The current found lies this close under the limit, as a share of it.
PRECISION = 2e-5
_SHORTEST_STEP = 0.02
_MOST_SOLVES = 60


def highest_fitting(
    solve: Callable[[float], State], nominal: State, limit_a: float, knee: float, steepest_a: float
) -> State:
    """`solve` takes the source voltage as a share of nominal, at which the current is past `limit_a`.

    Below the share `knee` the current rises with the voltage. Above it, it falls by at most `steepest_a` for
    each unit that the share falls.
    """
    target_a = limit_a * (1 - PRECISION / 2)
    high, high_a = 1.0, nominal.mean_amps
    low, low_a, best = 0.0, 0.0, None
    while steepest_a and (share := high - max((high_a - limit_a) / steepest_a, _SHORTEST_STEP)) > knee:
        state = solve(share)
        if state.mean_amps <= limit_a:
            low, low_a, best = share, state.mean_amps, state
            break
        high, high_a = share, state.mean_amps

    last, last_a = low, low_a
    if best:
        share = low + (high - low) * (target_a - low_a) / (high_a - low_a)
    else:  # Exact for loads of constant power above the knee and constant impedance below it.
        share = min(knee**2 * target_a / (high_a * high), knee)
    for _ in range(_MOST_SOLVES):
        if not low < share < high:  # Also where an unsolved state has made it NaN.
            share = (low + high) / 2
        state = solve(share)
        amps = state.mean_amps
        if amps <= limit_a:
            low, best = share, state
            if amps >= limit_a * (1 - PRECISION):
                return state
        else:
            high, nominal = share, state
        if high - low < PRECISION:
            break
        slope = (amps - last_a) / (share - last)
        last, last_a = share, amps
        share = share + (target_a - amps) / slope if slope > 0 else high
    # The current jumps past the limit here, or there is no solution just above.
    return nominal if best is None or not nominal.solved else best

"""A controller in its own process. It prints the endpoint to give to: hil-rig run demo --controller ENDPOINT"""

import numpy as np

import bridge


def by_priority(ask):
    served, total = np.zeros(len(ask.p_kw), bool), 0j
    for row in np.lexsort((-ask.utility, ask.priority, ~ask.critical)):
        more = total + complex(ask.p_kw[row], ask.q_kvar[row])
        if abs(more) <= ask.capacity_kva and more.real <= ask.capacity_kw:
            served[row], total = True, more
    return served


bridge.serve(by_priority)

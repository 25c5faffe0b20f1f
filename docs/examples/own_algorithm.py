"""An algorithm of your own. From this folder: hil-rig run demo --algorithm own_algorithm:best_power_factor"""

import numpy as np


def best_power_factor(p_kw, q_kvar, utility, capacity_kva):
    """Serve the customers nearest to unity power factor first. The reserve is already off the capacity."""
    served = np.zeros(len(p_kw), bool)
    demands, total = (p_kw + 1j * q_kvar).tolist(), 0j
    for row in np.argsort(np.abs(np.arctan2(q_kvar, p_kw)), kind="stable").tolist():
        if abs(total + demands[row]) <= capacity_kva:
            total += demands[row]
            served[row] = True
    return served

"""`python psout_worker.py FILE RUN [CHANNEL...]`, counting both from 1.

With no channel it prints the count of runs and the run's channels as JSON. With some, it writes the time and
then each of them as doubles.
"""

import json
import sys
from array import array


def main(path: str, run: int, numbers: list[int]) -> None:
    from mhi.psout import File

    with File(path) as file:
        traces = list(file.run(run - 1).traces()) if 1 <= run <= file.num_runs else []
        # The others are time axes, and what animates the schematic.
        outputs = [(t, labels) for t in traces if (labels := t.variables()).get("DataName") == "PGB:Data"]
        if not numbers:
            channels = []
            for trace, labels in outputs:
                call, name = trace.call, labels.get("Component", "")
                phase = f":{call.id}" if call.parent.num_calls > 1 else ""
                channels.append((name + phase, labels.get("Group", ""), labels.get("Unit", "")))
            print(json.dumps({"runs": file.num_runs, "channels": channels}))
            return
        chosen = [outputs[number - 1][0] for number in numbers]
        time_s = chosen[0].domain.data
        sys.stdout.buffer.write(array("d", time_s))
        for trace in chosen:
            if trace.size != len(time_s) or trace.domain.data != time_s:
                sys.exit("the chosen channels do not share one time axis")
            sys.stdout.buffer.write(array("d", trace.data))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), list(map(int, sys.argv[3:])))

"""Ends the vendor's process when the launcher ends.

That process cannot watch for itself: the library's waits hold the GIL, so no other thread of it runs.
"""

import subprocess
import sys
import tempfile

from bridge.children import exit_with_parent, own_python
from bridge.links import pscad_worker


def main() -> None:
    order = sys.stdin.buffer.readline()
    if not order:
        return
    folder = tempfile.TemporaryDirectory(prefix="hil-rig-", ignore_cleanup_errors=True)
    python, environment = own_python()
    worker = subprocess.Popen(
        [python, "-P", pscad_worker.__file__],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        cwd=folder.name,
        env=environment,
    )

    def end_worker() -> None:
        worker.kill()
        worker.wait()
        folder.cleanup()

    exit_with_parent(end_worker)
    worker.communicate(order)
    folder.cleanup()


if __name__ == "__main__":
    main()

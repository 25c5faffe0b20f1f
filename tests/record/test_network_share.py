import os
from pathlib import Path

import pytest

from hil_rig.record.reader import Record
from tests.support import ROOT


@pytest.mark.skipif(os.name != "posix", reason="stands a folder in for a server, since //a/b is /a/b here")
def test_a_record_on_a_network_share_opens(monkeypatch):
    """Windows names a file on a share, or on a mapped drive, as file://server/share/..., which SQLite refuses."""
    local = Path.as_uri
    monkeypatch.setattr(Path, "as_uri", lambda path: local(path).replace("file:///", "file://"))
    with Record(ROOT / "tests/record/formats/format-1.sqlite") as record:
        assert record.iteration_count > 0

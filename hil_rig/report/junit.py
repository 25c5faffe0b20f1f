"""The verdicts as JUnit XML: a test case for each check, and one for the run's being whole."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from hil_rig.errors import RunError
from hil_rig.record.summary import Summary
from hil_rig.record.wording import check_results
from hil_rig.report.files import write_whole

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def discard_junit(path: Path) -> None:
    """Remove an earlier run's results, which a run that breaks would leave standing. Any other file stays."""
    try:
        if path.is_file():
            with path.open("rb") as file:
                ours = b"<testsuite" in file.read(4096)
            if ours:
                path.unlink()
    except OSError as error:
        raise RunError(f"{path}: cannot remove an earlier run's results: {error.strerror}") from None


def write_junit(summary: Summary, path: Path) -> None:
    root = Element("testsuites")
    suite = SubElement(root, "testsuite", name=summary.name)
    classname = f"hil-rig.{summary.name}"
    whole = SubElement(suite, "testcase", classname=classname, name="complete")
    if summary.verdict == "incomplete":
        SubElement(whole, "error", message=summary.cause)
    for found in check_results(summary):
        case = SubElement(suite, "testcase", classname=classname, name=found.check)
        if found.verdict == "fail":
            failure = SubElement(case, "failure", message=f"{found.count}; {found.detail}")
            failure.text = f"First in {summary.first_failure[found.check]}"
        elif found.verdict == "inconclusive":
            SubElement(case, "error", message=f"inconclusive: {found.detail}")
        elif found.verdict == "pass":
            SubElement(case, "system-out").text = found.detail
        else:
            SubElement(case, "skipped", message=f"{found.verdict}: {found.detail}")
    counts = {"tests": "testcase", "failures": "failure", "errors": "error", "skipped": "skipped"}
    for attribute, tag in counts.items():
        suite.set(attribute, str(len(suite.findall(f".//{tag}"))))
    indent(root)
    write_whole(
        path, ['<?xml version="1.0" encoding="utf-8"?>\n', _NOT_XML.sub("?", tostring(root, "unicode")), "\n"]
    )

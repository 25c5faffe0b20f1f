"""The SCL file (IEC 61850-6, edition 2) of the rig's control blocks, and of those that it subscribes to."""

from collections.abc import Sequence
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

from hil_rig.devices.live.goose_blocks import (
    CONTROLLER,
    LOGICAL_DEVICE,
    MAX_TIME_MS,
    MIN_TIME_MS,
    RIG,
    VLAN_ID,
    VLAN_PRIORITY,
    ControlBlock,
)

_ACCESS_POINT = "AP1"
_BEHAVIOURS = ("on", "on-blocked", "test", "test/blocked", "off")
# For each common data class: its functional constraint, and its value's name, basic type and type.
_DATA_CLASSES = {
    "ENS": ("ST", "stVal", "Enum", "Behaviour"),
    "SPS": ("ST", "stVal", "BOOLEAN", None),
    "MV": ("MX", "mag", "Struct", "AnalogueValue"),
}


def write_scl(blocks: Sequence[ControlBlock], names: Sequence[str], path: Path) -> None:
    """Each block's points are the data objects of one GGIO, and have their names as descriptions."""
    root = Element("SCL", xmlns="http://www.iec.ch/61850/2003/SCL", version="2007", revision="B")
    _add(root, "Header", id="hil-rig", toolID="hil-rig")
    network = _add(_add(root, "Communication"), "SubNetwork", name="Station", type="8-MMS")
    for ied in (RIG, CONTROLLER):
        own = [block for block in blocks if block.role.ied == ied]
        access_point = _add(network, "ConnectedAP", iedName=ied, apName=_ACCESS_POINT)
        for block in own:
            _add_address(access_point, block)
        _add_ied(root, ied, own, [block for block in blocks if block.role.ied != ied], names)
    _add_types(_add(root, "DataTypeTemplates"), blocks)
    indent(root)
    ElementTree(root).write(path, "utf-8", xml_declaration=True)


def _add(parent: Element, tag: str, text: object = None, **attributes: object) -> Element:
    child = SubElement(
        parent, tag, {key: str(value) for key, value in attributes.items() if value is not None}
    )
    child.text = None if text is None else str(text)
    return child


def _objects(block: ControlBlock) -> list[str]:
    return [f"{'Ind' if block.role.binary else 'AnIn'}{member + 1}" for member in range(len(block.places))]


def _members(block: ControlBlock) -> list[dict[str, object]]:
    node = {
        "ldInst": LOGICAL_DEVICE,
        "prefix": block.role.name,
        "lnClass": "GGIO",
        "lnInst": _instance(block),
    }
    value = "stVal" if block.role.binary else "mag.f"
    return [{**node, "doName": name, "daName": value} for name in _objects(block)]


def _instance(block: ControlBlock) -> int:
    return block.appid - block.role.first_appid + 1


def _add_address(access_point: Element, block: ControlBlock) -> None:
    gse = _add(access_point, "GSE", ldInst=LOGICAL_DEVICE, cbName=f"gcb{block.name}")
    address = _add(gse, "Address")
    _add(address, "P", block.mac, type="MAC-Address")
    _add(address, "P", f"{block.appid:04X}", type="APPID")
    _add(address, "P", f"{VLAN_ID:03X}", type="VLAN-ID")
    _add(address, "P", VLAN_PRIORITY, type="VLAN-PRIORITY")
    _add(gse, "MinTime", MIN_TIME_MS, unit="s", multiplier="m")
    _add(gse, "MaxTime", MAX_TIME_MS, unit="s", multiplier="m")


def _add_ied(
    root: Element,
    name: str,
    own: Sequence[ControlBlock],
    others: Sequence[ControlBlock],
    names: Sequence[str],
) -> None:
    ied = _add(
        root, "IED", name=name, manufacturer="hil-rig", originalSclVersion="2007", originalSclRevision="B"
    )
    _add(_add(ied, "Services", nameLength=64), "GOOSE", max=len(own))
    server = _add(_add(ied, "AccessPoint", name=_ACCESS_POINT), "Server")
    _add(server, "Authentication", none="true")
    device = _add(server, "LDevice", inst=LOGICAL_DEVICE)
    zero = _add(device, "LN0", lnClass="LLN0", inst="", lnType="LLN0")
    for block in own:
        data_set = _add(zero, "DataSet", name=f"ds{block.name}")
        for member in _members(block):
            _add(data_set, "FCDA", **member, fc="ST" if block.role.binary else "MX")
    if name == RIG:
        inputs = _add(zero, "Inputs")
        for block in others:
            source = {"iedName": CONTROLLER, "srcLDInst": LOGICAL_DEVICE, "srcCBName": f"gcb{block.name}"}
            for member in _members(block):
                _add(inputs, "ExtRef", **member, **source, serviceType="GOOSE")
    for block in own:
        short = block.name
        _add(zero, "GSEControl", name=f"gcb{short}", datSet=f"ds{short}", confRev=block.revision, appID=short)
        node = _add(device, "LN", prefix=block.role.name, lnClass="GGIO", inst=_instance(block), lnType=short)
        for data_object, place in zip(_objects(block), block.places, strict=True):
            _add(node, "DOI", name=data_object, desc=names[place])


def _add_types(templates: Element, blocks: Sequence[ControlBlock]) -> None:
    _add(_add(templates, "LNodeType", id="LLN0", lnClass="LLN0"), "DO", name="Beh", type="ENS")
    for block in blocks:
        node = _add(templates, "LNodeType", id=block.name, lnClass="GGIO")
        _add(node, "DO", name="Beh", type="ENS")
        for name in _objects(block):
            _add(node, "DO", name=name, type="SPS" if block.role.binary else "MV")
    for cdc, (fc, name, basic, kind) in _DATA_CLASSES.items():
        data_object = _add(templates, "DOType", id=cdc, cdc=cdc)
        _add(data_object, "DA", name=name, bType=basic, type=kind, fc=fc, dchg="true")
        _add(data_object, "DA", name="q", bType="Quality", fc=fc, qchg="true")
        _add(data_object, "DA", name="t", bType="Timestamp", fc=fc)
    _add(_add(templates, "DAType", id="AnalogueValue"), "BDA", name="f", bType="FLOAT32")
    behaviour = _add(templates, "EnumType", id="Behaviour")
    for number, text in enumerate(_BEHAVIOURS, 1):
        _add(behaviour, "EnumVal", text, ord=number)

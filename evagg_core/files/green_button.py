"""Read Green Button XML (ESPI), the standard download of a meter's intervals, as a table."""

from xml.etree.ElementTree import Element, ParseError, fromstring

from evagg_core.errors import InputError

NO_UNIT = "unstated"

_UNITS = {"72": "Wh", "38": "W", "": NO_UNIT}  # by `uom`; other codes are gas, water or reactive power
_FLOWS = {"4": "net", "19": "export"}  # by `flowDirection`
_ELECTRICITY = ("", "0", "1", "2", "26")  # as a `commodity`


def interval_readings(name: str, text: str) -> list[dict[str, object]]:
    """Return each electric reading's `start`, `value`, `unit` and `direction`. Energy comes before power."""
    root = _parse(name, text)
    entries = root.findall(".//entry") or [root]
    owners = {link: entry for entry in entries for link in _links(entry, "related")}
    kinds = [(_links(entry, "self"), kind) for entry in entries for kind in entry.iter("ReadingType")]
    rows: dict[str, list[dict[str, object]]] = {unit: [] for unit in _UNITS.values()}
    lengths_s = set()
    for block in (entry for entry in entries if entry.find(".//IntervalReading") is not None):
        # A block belongs to a MeterReading, which links to its ReadingType and belongs to a UsagePoint.
        meter = _owner(block, owners)
        own_kinds = [kind for links, kind in kinds if len(kinds) == 1 or links & _links(meter, "related")]
        if kinds and len(own_kinds) != 1:
            raise InputError(f"{name} does not say which ReadingType each reading has. Download it as CSV.")
        kind = own_kinds[0] if kinds else Element("ReadingType")
        service, unit = _text(_owner(meter, owners), "ServiceCategory/kind"), _UNITS.get(_text(kind, "uom"))
        if unit is None or service not in ("", "0") or _text(kind, "commodity") not in _ELECTRICITY:
            continue
        exponent = _text(kind, "powerOfTenMultiplier") or "0"
        shared = {"unit": unit, "direction": _FLOWS.get(_text(kind, "flowDirection"), "import")}
        for reading in block.iter("IntervalReading"):
            digits, length_s = _text(reading, "value"), _text(reading, "duration")
            value = digits and f"{digits}e{exponent}"
            rows[unit].append({"start": _text(reading, "start"), "value": value, **shared})
            if length_s.isdecimal():
                lengths_s.add(float(length_s))
    if not any(rows.values()):
        raise InputError(f"{name} has no readings in Wh or W. Download the electric meter's intervals.")
    # A clock change may make one reading an hour longer. A day's total among intervals would be a false peak.
    if lengths_s and max(lengths_s) - min(lengths_s) > 2 * 3600:
        raise InputError(f"{name} mixes short readings with long ones. Download the intervals alone.")
    return next(filter(None, rows.values()))


def _parse(name: str, text: str) -> Element:
    """Return the document without its namespaces. Only a DOCTYPE can declare entities, so one is refused."""
    if "<!DOCTYPE" in text:
        raise InputError(f"{name} has a DOCTYPE, which Green Button does not use. Download it again.")
    try:
        root = fromstring(text)
    except ParseError as error:
        raise InputError(f"{name} is damaged or cut short ({error}). Download it again.") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def _owner(entry: Element, owners: dict[str, Element]) -> Element:
    return next((owners[link] for link in _links(entry, "up") if link in owners), Element("entry"))


def _links(entry: Element, relation: str) -> set[str]:
    return {link.get("href", "") for link in entry.findall("link") if link.get("rel") == relation}


def _text(element: Element, path: str) -> str:
    return element.findtext(f".//{path}", "").strip()

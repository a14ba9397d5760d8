"""Read Green Button XML (ESPI), the standard download of a meter's intervals, as a table."""

from typing import NoReturn
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from evagg_core.errors import InputError

NO_UNIT = "unstated"

_UNITS = {"72": "Wh", "38": "W", "": NO_UNIT}  # by `uom`; other codes are gas, water or reactive power
_REVERSE_FLOW = "19"


def interval_readings(name: str, text: str) -> list[dict[str, object]]:
    """Return each electric reading's `start`, `value`, `unit` and `direction`."""
    root = _parse(name, text)
    entries = root.findall(".//entry") or [root]
    kinds = [entry for entry in entries if entry.find(".//ReadingType") is not None]
    rows: list[dict[str, object]] = []
    lengths_s = set()
    for entry in (entry for entry in entries if entry.find(".//IntervalReading") is not None):
        kind = _reading_type(name, entry, entries, kinds)
        if (unit := _UNITS.get(_text(kind, "uom"))) is None:
            continue
        direction = "export" if _text(kind, "flowDirection") == _REVERSE_FLOW else "import"
        exponent = _text(kind, "powerOfTenMultiplier") or "0"
        for reading in entry.iter("IntervalReading"):
            value = (digits := _text(reading, "value")) and f"{digits}e{exponent}"
            rows.append(
                {"start": _text(reading, "start"), "value": value, "unit": unit, "direction": direction}
            )
            if (length_s := _text(reading, "duration")).isdecimal():
                lengths_s.add(float(length_s))
    if not rows:
        raise InputError(f"{name} has no readings in Wh or W. Download the electric meter's intervals.")
    # A clock change may make one reading an hour longer. A day's total among intervals would be a false peak.
    if lengths_s and max(lengths_s) - min(lengths_s) > 2 * 3600:
        raise InputError(f"{name} mixes short readings with long ones. Download the intervals alone.")
    return rows


def _parse(name: str, text: str) -> Element:
    """Return the document without its namespaces. Only a DOCTYPE can declare entities, so one is refused."""

    def refuse(*_: object) -> NoReturn:
        raise InputError(f"{name} has a DOCTYPE, which Green Button does not use. Download it again.")

    builder, parser = TreeBuilder(), expat.ParserCreate()
    parser.StartDoctypeDeclHandler = refuse
    parser.StartElementHandler = lambda tag, attributes: builder.start(tag.split(":")[-1], attributes)
    parser.EndElementHandler = builder.end
    parser.CharacterDataHandler = builder.data
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise InputError(f"{name} is damaged or cut short ({error}). Download it again.") from None
    return builder.close()


def _reading_type(name: str, block: Element, entries: list[Element], kinds: list[Element]) -> Element:
    """Return the ReadingType of a block: the file's only one, or the one that its MeterReading links to."""
    if len(kinds) > 1:
        up = _links(block, "up")
        related = {link for entry in entries if up & (links := _links(entry, "related")) for link in links}
        kinds = [kind for kind in kinds if _links(kind, "self") & related]
        if len(kinds) != 1:
            raise InputError(f"{name} does not say which ReadingType each reading has. Download it as CSV.")
    return kinds[0].findall(".//ReadingType")[0] if kinds else Element("ReadingType")


def _links(entry: Element, relation: str) -> set[str]:
    return {link.get("href", "") for link in entry.findall("link") if link.get("rel") == relation}


def _text(element: Element, tag: str) -> str:
    return element.findtext(f".//{tag}", "").strip()

"""Answers in the format that a path asks for. The 2010 API gives XML unless the path ends in `.json` or `.csv`."""

import csv
import io
import re
from collections.abc import Mapping
from xml.etree import ElementTree

from gateway.wire import Headers, Request, Response, json_response, segments

_LONGEST = 2**16  # of an answer about one message, with room to spare
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_WORD_START = re.compile(r"(?<=[a-z])(?=[A-Z])")


def read(response: Response) -> object:
    """A resource or an error, with the names that it has in JSON. None if the answer is neither."""
    if (document := response.json()) is not None:
        return document
    text = (response.content() or b"").decode(errors="replace").strip()
    if len(text) > _LONGEST or "<!DOCTYPE" in text:
        return None
    try:
        if text.startswith("<"):
            pairs = [
                (each.tag, each.text or "") for each in ElementTree.fromstring(_NOT_IN_XML.sub("", text))[0]
            ]
        else:
            pairs = list(zip(*csv.reader(io.StringIO(text)), strict=True))
        return {_WORD_START.sub("_", name).lower(): value.strip() for name, value in pairs}
    except (ValueError, IndexError, ElementTree.ParseError, csv.Error):
        return None


def answer(request: Request, status: int, element: str, document: Mapping[str, object]) -> Response:
    """`element` is what XML calls the document; empty for a product that answers in JSON alone."""
    last = "".join(segments(request.path)[-1:]).lower()
    if ".json" in last or not element:
        return json_response(status, document)
    named = {
        name.title().replace("_", ""): "" if value is None else str(value)
        for name, value in document.items()
        if not isinstance(value, list)
    }
    if ".csv" in last:
        table = io.StringIO()
        csv.writer(table).writerows([named.keys(), named.values()])
        return Response(status, Headers({"Content-Type": "text/csv"}), table.getvalue().encode())
    root = ElementTree.Element("TwilioResponse")
    resource = ElementTree.SubElement(root, element)
    for name, value in named.items():
        ElementTree.SubElement(resource, name).text = _NOT_IN_XML.sub("\ufffd", value)
    body = ElementTree.tostring(root, "UTF-8", xml_declaration=True)
    return Response(status, Headers({"Content-Type": "application/xml"}), body)

"""What a fuzzer would take too long to find by itself."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
AWKWARD = [
    *("", " ", "\x00", "²", "\u0661\u0662", "İ", "(" * 300, "9" * 400, "1e999", "-1", "0", "nan", "true"),
    *("+14155550123", "whatsapp:+5215555550142", "Ann <ann@example.com>, b@example.com", "{{ a }}", "STOP"),
    *(
        "2030-01-31T09:00:00Z",
        "0001-01-01T00:00:00+23:59",
        "1896080400",
        "0b9f6c1e-3d52-4a7b-8c11-7e5d2f90a4b3",
    ),
]


def literals(*paths: str) -> list[str]:
    """The short strings in these parts of the gateway's source: field names, codes and keywords."""
    places = [ROOT / "gateway" / path for path in paths]
    files = (file for place in places for file in (place.rglob("*.py") if place.is_dir() else [place]))
    nodes = (node for file in files for node in ast.walk(ast.parse(file.read_text())))
    texts = {node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)}
    return sorted(text for text in texts if re.fullmatch(r"[\w.:-]{1,40}", text))

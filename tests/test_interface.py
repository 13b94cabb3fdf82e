"""A program written against a release keeps working."""

import inspect
import json
import re
from pathlib import Path

import dolfinx_oneshot as oneshot

RELEASED = Path(__file__).parent / "stored" / "interface.json"


def parameters(name):
    """Return how each argument is passed: `0` by position or by name, `=1` with a default."""
    owner, _, method = name.partition(".")
    item = getattr(getattr(oneshot, owner), method) if method else getattr(oneshot, owner)
    return {
        p.name: f"{i if p.kind == p.POSITIONAL_OR_KEYWORD else ''}"
        + ("" if p.default is p.empty else re.split(r"\(| at 0x", f"={p.default!r}")[0])
        for i, p in enumerate(inspect.signature(item).parameters.values())
    }


def test_released_arguments_keep_their_names_places_and_defaults():
    for name, released in json.loads(RELEASED.read_text()).items():
        present = parameters(name)
        assert released.items() <= present.items(), name
        assert all("=" in how for new, how in present.items() if new not in released), name

"""What a row has to say."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Goal:
    """A target in words, and whether it was met; `None` if the run cannot tell."""

    text: str
    met: bool | None = None


@dataclass(frozen=True)
class Line:
    """One line of the table."""

    case: str
    measured: str
    must: Goal | None = None
    aim: Goal | None = None


@dataclass(frozen=True)
class Outcome:
    """A row's lines, and Markdown to print below the table."""

    lines: list[Line] = field(default_factory=list)
    details: str = ""


def table(header: list[str], rows: list[list[str]]) -> str:
    """Return a Markdown table."""
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])

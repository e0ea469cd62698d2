"""Reads README.md and the pages of docs/: their blocks, commands and links."""

import re
import shlex
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from .server import ROOT

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), *ROOT.glob("deploy/**/*.md")])

_FENCED = re.compile(r"^ *```(\w*)[^\n]*\n(.*?)^ *```$", re.M | re.S)

# What may stand before a command that is run as another user or in a container.
_WRAPPER = re.compile(
    r"^(\w+=\S* )*(sudo (-u \S+ )?|docker (compose )?exec \S+ |kubectl exec \S+ -- )?"
)


@dataclass(frozen=True)
class Block:
    page: Path
    line: int
    language: str
    text: str

    def __str__(self) -> str:
        return f"{self.page.relative_to(ROOT)}:{self.line}"

    @property
    def shell(self) -> str:
        """Without the prompts and the output of a `console` block."""
        text = self.text.replace("\\\n", " ")
        return (
            "\n".join(re.findall(r"^\$ (.*)", text, re.M)) if self.language == "console" else text
        )


def blocks(*languages: str) -> list[Block]:
    """Those of every page in these languages, or all."""
    return [
        Block(page, found.string.count("\n", 0, found.start()) + 1, found[1], text)
        for page in PAGES
        for found in _FENCED.finditer(page.read_text())
        for text in [textwrap.dedent(found[2])]
        if not languages or found[1] in languages
    ]


def prose(page: Path) -> str:
    return _FENCED.sub("", page.read_text())


def commands(shell: str) -> Iterator[list[str]]:
    """The words of each simple command, without wrappers and redirections."""
    for line in shell.splitlines():
        lexer = shlex.shlex(line, posix=True, punctuation_chars=True)
        lexer.whitespace_split = True
        words: list[str] = []
        for word in [*lexer, ";"]:
            if word not in (";", "|", "&", "&&", "||", "(", ")", "<(", ");"):
                words.append(word)
            elif words:
                plain = re.sub(r"( \d)? '[<>&]+' ('[^']*'|\S+)", "", shlex.join(words))
                yield shlex.split(_WRAPPER.sub("", plain))
                words = []


def anchors(page: Path) -> set[str]:
    """As GitHub makes them from headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}

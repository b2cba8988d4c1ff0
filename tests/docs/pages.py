"""The README and the pages under docs/, taken apart.

A fence's language says how it is tested:

- `sh` is run, and holds nothing but `nasion` commands.
- `python` is run, and may import only public names.
- `toml` must be a valid file of one of Nasion's kinds.
- In `bash`, or with no language, each `nasion` command must parse.

A fence with `title="NAME"` is also saved under that name, for the examples below it.
"""

import re
import shlex
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from markdown_it import MarkdownIt

from tests.release.interface import command_line, commands_under

ROOT = Path(__file__).resolve().parents[2]


@dataclass(frozen=True)
class Fence:
    language: str
    title: str | None
    text: str

    def lines(self):
        """As a shell would split them."""
        lines = self.text.replace("\\\n", " ").splitlines()
        wanted = (line for line in lines if self.language == "sh" or "nasion " in line)
        return [shlex.split(line, comments=True) for line in wanted]


@dataclass(frozen=True)
class Page:
    path: Path

    def __str__(self):
        return self.path.relative_to(ROOT).as_posix()

    @cached_property
    def text(self):
        return self.path.read_text("utf-8")

    @cached_property
    def _blocks(self):
        return MarkdownIt("commonmark").enable("table").parse(self.text)

    def _inline(self, *kinds):
        found = (each for block in self._blocks for each in block.children or ())
        return [each for each in found if each.type in kinds]

    def fences(self, *languages):
        found = []
        for block in self._blocks:
            if block.type == "fence":
                title = re.search(r'title="(.+?)"', block.info)
                found.append(Fence(block.info.partition(" ")[0], title and title[1], block.content))
        return [each for each in found if not languages or each.language in languages]

    def code_spans(self):
        return [each.content for each in self._inline("code_inline")]

    def links(self):
        found = self._inline("link_open", "image")
        return [each.attrGet("href") or each.attrGet("src") for each in found]

    def anchors(self):
        """As GitHub makes them from the headings."""
        pairs = zip(self._blocks, self._blocks[1:], strict=False)
        headings = (text.content for before, text in pairs if before.type == "heading_open")
        return {re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings}


README = Page(ROOT / "README.md")
PAGES = [README, *map(Page, sorted((ROOT / "docs").rglob("*.md")))]


COMMANDS = dict(commands_under(command_line()))


def flags_of(command):
    options = (each for each in command.params if each.param_type_name == "option")
    return [[*each.opts, *each.secondary_opts] for each in options if not each.hidden]


@dataclass(frozen=True)
class CommandLine:
    arguments: list[str]
    """Those after `nasion`."""
    redirections: dict[str, str]


def nasion_command(words):
    """None if the line runs something else."""
    while words and (words[0] in ("$", "sudo", "srun", "-u") or re.match(r"\w+=", words[0])):
        words = words[2:] if words[0] == "-u" else words[1:]
    if not words or words[0].rpartition("/")[2] != "nasion":
        return None
    arguments, redirections, rest = [], {}, iter(words[1:])
    for word in rest:
        if word in ("|", "&", "&&", "||", ";"):
            break
        if word in ("<", ">"):
            redirections[word] = next(rest)
        else:
            arguments.append(word)
    return CommandLine(arguments, redirections)

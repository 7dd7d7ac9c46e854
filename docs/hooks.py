"""What MkDocs and Griffe need to make the reference from the code."""

import html
import inspect
import pkgutil
import re

import click
import griffe

from xmmda.cli import main

# What is in quotes, or is a flag.
_CODE = re.compile(r"(?<![\w-])('[^']+'(?!\w)|--[a-z][a-z-]*)")


class AssembledDocstrings(griffe.Extension):
    """Griffe reads the source, and so would miss what ``xmmda.docstrings`` adds on import."""

    def on_instance(self, *, obj, **_):
        # Filter's shared methods keep their source's link to the accessor, so the page says it once.
        if obj.path.startswith("xmmda.filter.Filter."):
            return
        decorators = [str(each.value) for each in getattr(obj, "decorators", ())]
        if obj.path == "xmmda.filter.Filter" or any(each.startswith("docstrings.") for each in decorators):
            obj.docstring.value = inspect.getdoc(pkgutil.resolve_name(obj.path))


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri != "command-line.md":
        return markdown
    return "\n\n".join([markdown, *_command_line()])


def _command_line():
    """Each command with its own flags, and then the groups of flags that several commands share."""
    sections = {name: _sections(command) for name, command in main.commands.items()}
    everywhere = [each for own in sections.values() for each in own.items()]
    shared = dict(each for each in everywhere if everywhere.count(each) > 2)
    yield from (_prose(main.help), _prose(main.epilog), _sections(main)["Options"])
    for name, command in main.commands.items():
        usage = " ".join(command.collect_usage_pieces(click.Context(command)))
        yield from (f"## xmmda {name}", f"`xmmda {name} {usage}`", _prose(command.help))
        yield "\n".join(flags for title, flags in sections[name].items() if shared.get(title) != flags)
        titles = [title for title, flags in sections[name].items() if shared.get(title) == flags]
        if titles:
            links = (f"[{title}](#{title.lower().replace(' ', '-')})" for title in titles)
            yield f"It also takes these groups of flags: {', '.join(links)}."
        yield _prose(command.epilog or "")
    yield "## Shared flags"
    for title, flags in shared.items():
        yield from (f"### {title}", flags)


def _sections(command):
    """The list of flags under each heading of the command's help."""
    sections = {}
    for each in command.params:
        if isinstance(each, click.Option):
            spelling, about = each.get_help_record(click.Context(command))
            sections.setdefault(getattr(each, "title", "Options"), []).append(
                f"- `{spelling}` {_prose(about)}"
            )
    return {title: "\n".join(flags) for title, flags in sections.items()}


def _prose(text):
    """Help text as Markdown. Click marks a paragraph that is not to be rewrapped with a backspace."""
    if text.startswith("\b"):
        return f"```text{text[1:]}\n```"
    parts = _CODE.split(inspect.cleandoc(text))
    parts[::2] = [re.sub(r"[*_\[]", r"\\\g<0>", html.escape(each, quote=False)) for each in parts[::2]]
    parts[1::2] = ["`" + each.strip("'") + "`" for each in parts[1::2]]
    return "".join(parts)

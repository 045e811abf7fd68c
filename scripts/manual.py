"""Refresh the parts of the reference that come from the code: `python -m scripts.manual`.

The commands' page is written from their help. A table of keys gets its rows, defaults and ranges
from the configuration model, and keeps the meanings that are written in it.
"""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import typer
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from testbed.cli.app import app
from testbed.config import Board, Config
from testbed.config.simulator import OFF_DB

REFERENCE = Path(__file__).parents[1] / "docs/reference"
_SIGNS = {"ge": "≥", "gt": ">", "le": "≤", "lt": "<", "multiple_of": "in steps of"}
# The reader turns these into other keys before the model sees them.
_SHORTHANDS = {"args": FieldInfo(default=None), "count": FieldInfo(default=1)}
_HEADER = "| Key | Default | Range | Meaning |\n| --- | --- | --- | --- |\n"

Keys = dict[str, FieldInfo]


def sections(model: type[BaseModel] = Config, name: str = "") -> Iterator[tuple[str, Keys]]:
    """Each section's heading and keys. A user's leave out those that any board has."""
    keys = dict(model.model_fields)
    for key, field in model.model_fields.items():
        for kind in (field.annotation, *get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                del keys[key]
                yield from sections(kind, f"{name}.{key}".lstrip("."))
    if model is Board:
        keys |= _SHORTHANDS
    elif issubclass(model, Board):
        keys = {key: keys[key] for key in model.__annotations__}
    yield name or "Top level", keys


def _toml(value: Any) -> str:
    if isinstance(value, tuple) and len(value) == 1:
        return '"auto"' if value[0] is None else _toml(value[0])
    if isinstance(value, float):
        return '"off"' if value == OFF_DB else f"{value:g}".replace("e+0", "e")
    return json.dumps(value)


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    return "unset" if field.default is None else f"`{_toml(field.default)}`"


def _range(field: FieldInfo) -> str:
    if get_origin(field.annotation) is Literal:
        choices = get_args(field.annotation)
        return ", ".join(f"`{choice}`" for choice in choices) if len(choices) < 8 else ""
    bounds = {
        sign: f"{getattr(rule, name):.8g}".replace("-", "−")
        for name, sign in _SIGNS.items()
        for rule in field.metadata
        if hasattr(rule, name)
    }
    span = [f"{bounds.pop('≥')} to {bounds.pop('≤')}"] if {"≥", "≤"} <= bounds.keys() else []
    return ", ".join(span + [f"{sign} {value}" for sign, value in bounds.items()])


def with_keys(page: str) -> str:
    """The page with a row for each key of its sections. A new key's meaning is left empty."""
    models = dict(sections())

    def table(found: re.Match[str]) -> str:
        keys = models[found["name"]]
        meanings = dict(re.findall(r"(?m)^\| `(\w+)` \|[^|]*\|[^|]*\| (.*) \|$", found["rows"]))
        return found["lead"] + "".join(
            f"| `{key}` | {_default(keys[key])} | {_range(keys[key])} | {meanings.get(key, '')} |\n"
            for key in {**meanings, **keys}
            if key in keys
        )

    heading = r"^## [`\[]*(?P<name>[\w. ]+)[`\]]*\n(?:(?!#).*\n)*?" + re.escape(_HEADER)
    return re.sub(rf"(?m)(?P<lead>{heading})(?P<rows>(?:\|.*\n)*)", table, page)


def _plain(text: str) -> str:
    """Help text, with what Markdown would take for markup escaped outside its code spans."""
    parts = re.split(r"(`[^`]*`)", re.sub(r"[ \t]+", " ", text))
    parts[::2] = [re.sub(r"([*\[\]|])", r"\\\1", p).replace("<", "&lt;") for p in parts[::2]]
    return "".join(parts)


def with_commands(page: str) -> str:
    """The page up to its comment, and then every command's help."""
    lines = [page[: page.index("-->") + 3]]
    group: Any = typer.main.get_command(app)
    for name, command in group.commands.items():
        context = typer.Context(command, info_name=name)
        usage = " ".join(command.collect_usage_pieces(context))
        lines += ["", f"## testbed {name}", "", f"`testbed {name} {usage}`", ""]
        lines += [_plain(command.help), "", "| Argument | Meaning |", "| --- | --- |"]
        for flag, meaning in filter(None, (p.get_help_record(context) for p in command.params)):
            lines.append(
                f"| `{flag.replace(' <path>', '').replace('|', '/')}` | {_plain(meaning)} |"
            )
    return "\n".join(lines) + "\n"


WRITERS = {"commands.md": with_commands, "configuration.md": with_keys, "simulator.md": with_keys}

if __name__ == "__main__":
    for name, write in WRITERS.items():
        path = REFERENCE / name
        path.write_text(write(path.read_text("utf-8")), "utf-8")

"""Writes options.md from the command line, whose options are built from the settings: `make options`."""

from pathlib import Path

import typer

from shiftwatch.monitor.commands.cli import app

PAGE = Path(__file__).with_name("options.md")
_INTRODUCTION = """\
<!-- `make options` writes this page from monitor/settings/options.py. -->
# Options

An option can be a flag (`--false-alarm-every`), a variable (`SHIFTWATCH_FALSE_ALARM_EVERY`), or a key
(`false-alarm-every`) in a [TOML file](../deploy/shiftwatch.toml) that `--config` or `SHIFTWATCH_CONFIG` names. They win
in that order. One file may serve every command. A variable for a repeatable option holds one value or a JSON array.

A **span** is a length of time by the events' own timestamps, such as `12h`, `30d`, `2w` or `1y`. Each heading names the
[commands](commands.md) that take the options below it.
"""


def page() -> str:
    """The page, with a table for each set of commands that share options."""
    commands_by_row: dict[str, list[str]] = {}
    for name, command in typer.main.get_command(app).commands.items():
        for option in command.params:
            if option.opts[0].startswith("--"):
                usage = f"{option.opts[0]} {option.metavar or ''}".strip()
                commands_by_row.setdefault(f"| `{usage}` | {option.help} |", []).append(name)
    tables: dict[tuple[str, ...], list[str]] = {}
    for row, commands in commands_by_row.items():
        tables.setdefault(tuple(commands), []).append(row)
    lines = [_INTRODUCTION]
    for commands in sorted(tables, key=lambda commands: ("watch" not in commands, -len(tables[commands]))):
        lines += [f"## {', '.join(commands)}", "", "| Option | Meaning |", "|---|---|", *tables[commands], ""]
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page())

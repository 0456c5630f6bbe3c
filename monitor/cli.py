"""The command line. Options come from the settings; everything heavy is imported by the command that needs it."""

import gc
import inspect
import logging
import os
import sys
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Annotated, Any, get_origin

import typer

from shiftwatch.connectors.errors import InputError, RunError
from shiftwatch.monitor import settings as known
from shiftwatch.monitor.settings import Settings

log = logging.getLogger(__name__)
app = typer.Typer(no_args_is_help=True, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)

Command = Callable[..., None]
Files = Annotated[list[str], typer.Argument(metavar="FILE...", help="Read as one history. - is stdin.")]
# Only as a flag: in a file that a monitor shares, sink names where alerts go.
_ALSO = {"output": ["--sink"]}
_SINK_OPTIONS = {"sink", "webhook_secret", "public_url", "kafka_option", "kafka_password"}
_DEMO_OPTIONS = {*_SINK_OPTIONS, "listen", "json", "token", "allow_unauthenticated", "report", "state"}


def _option(name: str, field: Any) -> inspect.Parameter:
    """Values stay text here. pydantic judges them, wherever they came from."""
    metavar, default = field.json_schema_extra["metavar"], field.default
    several = get_origin(field.annotation) is list
    text = field.description + (f" Default: {default:,}." if type(default) in (int, float) else "")
    flag = typer.Option(
        None,
        f"--{name.replace('_', '-')}",
        *_ALSO.get(name, ()),
        metavar=metavar or None,
        help=text,
        show_default=False,
    )
    kind = list[str] if several else str if metavar else bool
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=flag, annotation=kind | None)


def command(kind: type[Settings], only: Collection[str] = ()) -> Callable[[Command], Command]:
    """Gives a function with a parameter `settings` one option per field of `kind`."""

    def register(function: Command) -> Command:
        fields = dict(zip(known.names(kind), kind.model_fields.values(), strict=True))
        options = [_option(name, field) for name, field in fields.items() if not only or name in only]
        config = typer.Option(None, "--config", metavar="FILE", envvar="SHIFTWATCH_CONFIG", help="Settings in TOML.")
        options.append(
            inspect.Parameter("config", inspect.Parameter.KEYWORD_ONLY, default=config, annotation=Path | None)
        )
        arguments = [p for p in inspect.signature(function).parameters.values() if p.name != "settings"]

        def run(config: Path | None, **values: Any) -> None:
            from shiftwatch.monitor import compiler, console

            given = {argument.name: values.pop(argument.name) for argument in arguments}
            console.start_logging()
            settings = known.load(kind, {name: value or None for name, value in values.items()}, os.environ, config)
            compiler.prepare()
            function(**given, settings=settings)

        run.__signature__ = inspect.Signature([*arguments, *options])  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in (*arguments, *options)}
        app.command(function.__name__.replace("_", "-"), help=function.__doc__)(run)
        return function

    return register


def _version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"shiftwatch {version('shiftwatch')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Says when the rules behind a stream of edges or match results changed, and who drove the change."""


@command(known.MonitorSettings, _DEMO_OPTIONS)
def demo(settings: known.MonitorSettings) -> None:
    """Run the whole service on simulated streams."""
    from shiftwatch.monitor import watch
    from shiftwatch.monitor.demo import Demo

    # The demo's changes are seconds apart, and each should be an incident of its own.
    watch.run(Demo(), settings.model_copy(update={"incident_gap": 0.0}), settings.state, "")


@command(known.WatchSettings)
def watch(
    sources: Annotated[
        list[str],
        typer.Argument(metavar="SOURCE...", help="Paths, -, kafka://HOST:PORT/TOPIC or jetstream+wss://HOST."),
    ],
    settings: known.WatchSettings,
) -> None:
    """Monitor files, stdin, Kafka or Bluesky, and raise alerts."""
    from shiftwatch.monitor import watch

    watch.watch(sources, settings)


@command(known.ServeSettings)
def serve(settings: known.ServeSettings) -> None:
    """Monitor the events that are sent to POST /v1/events."""
    from shiftwatch.monitor import watch

    watch.serve(settings)


@command(known.DetectSettings)
def detect(files: Files, settings: known.DetectSettings) -> None:
    """Find the changepoints of a whole history."""
    from shiftwatch.monitor.offline import commands

    commands.detect(files, settings)


@command(known.FitSettings)
def fit(files: Files, settings: known.FitSettings) -> None:
    """Estimate the model's parameters, with intervals."""
    from shiftwatch.monitor.offline import commands

    commands.fit(files, settings)


@command(known.SimulateSettings)
def simulate(
    model: Annotated[str, typer.Argument(metavar="MODEL", help="tree, directed or bradley-terry.")],
    settings: known.SimulateSettings,
) -> None:
    """Write events with planted changes."""
    from shiftwatch.monitor.offline import feed

    feed.write(model, settings)


@command(known.MonitorSettings, _SINK_OPTIONS)
def test_alert(settings: known.MonitorSettings) -> None:
    """Send a test alert to each sink."""
    from shiftwatch.monitor import trial

    trial.send(settings)


@command(Settings)
def compile(settings: Settings) -> None:
    """Compile the detectors now, so that no later run waits for it."""
    from shiftwatch.monitor.warm import compile_kernels

    compile_kernels()


@app.command()
def schema(which: Annotated[str, typer.Argument(metavar="events|records|dead-letters")]) -> None:
    """Print the JSON Schema of what is read or written."""
    import json

    from pydantic import TypeAdapter

    from shiftwatch.connectors import events, records

    kinds: dict[str, Any] = {"events": events.Event, "records": records.Record, "dead-letters": records.DeadLetter}
    if which not in kinds:
        raise InputError(f"there are schemas for {', '.join(kinds)}")
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    print(json.dumps(dialect | TypeAdapter(kinds[which]).json_schema(), indent=2))


class _WithoutPandas:
    """pyarrow imports pandas wherever it is installed, which takes half a second, and no command needs it."""

    def find_spec(self, name: str, *_: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)


def main() -> None:
    # Decoding makes many short-lived objects and no cycles.
    gc.set_threshold(100_000)
    sys.meta_path.insert(0, _WithoutPandas())
    try:
        app(prog_name="shiftwatch")
    except SystemExit as end:
        status = end.code if isinstance(end.code, int) else 0
    except (InputError, RunError, OSError, MemoryError) as error:
        status = _failed(error)
    except ValueError as error:
        from shiftwatch.core.results import DataError

        if not isinstance(error, DataError):
            raise
        status = _failed(InputError(str(error)))
    try:
        sys.stdout.flush()
    except OSError:
        status = status or 1
    # A source may be blocked in a read that nothing can interrupt, and all that matters is durable by now.
    os._exit(status)


def _failed(error: Exception) -> int:
    from shiftwatch.connectors.printable import printable

    print(f"Error: {printable(str(error) or 'there is not enough memory')}", file=sys.stderr, flush=True)
    return 2 if isinstance(error, InputError) else 1

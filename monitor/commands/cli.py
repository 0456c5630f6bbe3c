"""The command line. Its options are built from the settings, and each command imports its own heavy modules."""

import gc
import inspect
import logging
import os
import sys
from collections.abc import Collection
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any, get_origin

import typer

from shiftwatch.connectors import secrets
from shiftwatch.connectors.errors import InputError, RunError
from shiftwatch.monitor.settings import options as known
from shiftwatch.monitor.settings.options import Settings

log = logging.getLogger(__name__)
app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)

_Sources = Annotated[
    list[str], typer.Argument(metavar="SOURCE", help="Paths, -, kafka://HOST:PORT/TOPIC or jetstream+wss://HOST.")
]
_Model = Annotated[str, typer.Argument(metavar="MODEL", help="tree, directed, bradley-terry or plackett-luce.")]
_Files = Annotated[list[str], typer.Argument(metavar="FILE", help="Read as one history. - is stdin.")]
_Action = Annotated[list[str], typer.Argument(metavar="ACTION", help="add, list, or end ID.")]
_SINK_OPTIONS = {"sink", "webhook_secret", "public_url", "kafka_option", "kafka_password"}
_INSPECT_OPTIONS = set(known.names(known.InspectSettings)) - {"report", "csv", "ratings", "max_burst"}
_DEMO_OPTIONS = {*_SINK_OPTIONS, "listen", "json", "token", "read_token", "allow_unauthenticated", "report", "state"}


def _option(name: str, field: Any) -> inspect.Parameter:
    """Builds the option for a setting. Values stay text here, so that pydantic validates those of every origin."""
    metavar, default = field.json_schema_extra["metavar"], field.default
    several = get_origin(field.annotation) is list
    text = field.description + (f" Default: {default:,}." if type(default) in (int, float) else "")
    flag = typer.Option(None, f"--{name.replace('_', '-')}", metavar=metavar or None, help=text, show_default=False)
    kind = list[str] if several else str if metavar else bool
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=flag, annotation=kind | None)


def _command(name: str, text: str, kind: type[Settings], subject: Any = None, only: Collection[str] = ()) -> None:
    """Registers a command, which the function `run` in the module of the same name carries out.

    The command has an option for each field of `kind`, or for those in `only`. `subject` annotates its argument.
    """
    fields = dict(zip(known.names(kind), kind.model_fields.values(), strict=True))
    parameters = [inspect.Parameter("subject", inspect.Parameter.KEYWORD_ONLY, annotation=subject)] if subject else []
    parameters += [_option(option, field) for option, field in fields.items() if not only or option in only]
    config = typer.Option(None, "--config", metavar="FILE", envvar="SHIFTWATCH_CONFIG", help="Settings in TOML.")
    parameters.append(
        inspect.Parameter("config", inspect.Parameter.KEYWORD_ONLY, default=config, annotation=Path | None)
    )

    def run(config: Path | None, **values: Any) -> None:
        from shiftwatch.monitor.commands import compiling, console

        given = [values.pop("subject")] if subject else []
        console.start_logging()
        settings = known.load(kind, {option: value or None for option, value in values.items()}, os.environ, config)
        secrets.hide(known.secrets_of(settings))
        compiling.report_progress(wants_help=name in ("demo", "watch", "serve", "compile"))
        command = import_module(f"{__package__}.{name.replace('-', '_')}")
        gc.freeze()
        gc.enable()
        command.run(*given, settings)

    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    app.command(name, help=text)(run)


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


_command("demo", "Run the whole service on simulated streams.", known.MonitorSettings, only=_DEMO_OPTIONS)
_command("watch", "Monitor files, stdin, Kafka or Bluesky, and raise alerts.", known.WatchSettings, _Sources)
_command("serve", "Monitor the events that are sent to POST /v1/events.", known.ServeSettings)
_command(
    "inspect", "Show how input is understood. It detects nothing.", known.InspectSettings, _Sources, _INSPECT_OPTIONS
)
_command("detect", "Find the changepoints of a whole history.", known.DetectSettings, _Files)
_command("fit", "Estimate the model's parameters, with intervals.", known.FitSettings, _Files)
_command("simulate", "Write events with planted changes.", known.SimulateSettings, _Model)
_command("test-alert", "Send a test alert to each sink.", known.MonitorSettings, only=_SINK_OPTIONS)
_command("silence", "Add, list and end the silences of a running monitor.", known.SilenceSettings, _Action)
_command("compile", "Compile the detectors now, so that no later run waits for it.", Settings)


@app.command()
def schema(which: Annotated[str, typer.Argument(metavar="NAME", help="events, records or dead-letters.")]) -> None:
    """Print the JSON Schema of what is read or written."""
    import_module(f"{__package__}.schema").run(which)


class _WithoutPandas:
    """Hides pandas, which no command needs. pyarrow imports it if it can, and that takes a fifth of a short run."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name=name)


def main() -> None:
    """Runs the command line. Exits with 2 for bad input or usage, and with 1 for other failures."""
    # What imports make is never freed, so the garbage collector waits until the command starts, and then skips it.
    gc.disable()
    # Decoding makes many short-lived objects and no cycles.
    gc.set_threshold(300_000)
    # No matrix here is large enough for threads, and starting them costs a fifth of a second.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Looking for pydantic's plugins reads every installed package's metadata.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")
    # With one allocator, the detectors can use what reading has freed.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    sys.meta_path.insert(0, _WithoutPandas())
    # typer would build the options of every command, and not only those of the one that is called.
    app.registered_commands = [c for c in app.registered_commands if c.name in sys.argv[1:2]] or app.registered_commands
    sys.stderr = secrets.RedactingWriter(
        open(sys.stderr.fileno(), "wb", closefd=False),  # noqa: SIM115
        encoding=sys.stderr.encoding,
        errors="backslashreplace",
        line_buffering=True,
    )
    secrets.hide(part for argument in sys.argv for part in secrets.secrets_in(argument))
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
    # Exit without waiting for threads: a source may be blocked in a read, and the state is durable by now.
    os._exit(status)


def _failed(error: Exception) -> int:
    """Prints an error, and returns the exit status for it."""
    from shiftwatch.connectors.wire.printable import printable

    print(f"Error: {printable(str(error) or 'there is not enough memory')}", file=sys.stderr, flush=True)
    return 2 if isinstance(error, InputError) else 1

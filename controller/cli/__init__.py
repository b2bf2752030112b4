"""The `airlease` command. Each subcommand is the `command` of the module of its name."""

import importlib
import io
import pkgutil
import sys

import click

from controller.auction.installed import MechanismError
from controller.files import InputError
from controller.garbage import collect_less_often


class _Text(click.types.StringParamType):
    """Python keeps an argument's undecodable bytes as surrogates, which no database or URL takes."""

    def convert(self, value: object, param: click.Parameter | None, ctx: click.Context | None) -> str:
        text: str = super().convert(value, param, ctx)
        if any("\ud800" <= character <= "\udfff" for character in text):
            self.fail(
                f"it is not valid {sys.getfilesystemencoding()}; check the terminal's encoding.", param, ctx
            )
        return text


def _check_texts(command: click.Command) -> None:
    for parameter in command.params:
        if parameter.type is click.STRING:
            parameter.type = _Text()
    for subcommand in command.commands.values() if isinstance(command, click.Group) else ():
        _check_texts(subcommand)


class _Subcommands(click.Group):
    """Imports a subcommand only when it is asked for, since some bring in a solver or a web server."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        modules = (module.name for module in pkgutil.iter_modules(__path__))
        return sorted(name.replace("_", "-") for name in modules if not name.startswith("_"))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        command: click.Command = importlib.import_module(f"{__name__}.{cmd_name.replace('-', '_')}").command
        command.name = cmd_name
        _check_texts(command)
        return command

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except (InputError, MechanismError) as error:
            raise click.ClickException(str(error)) from error


@click.group(cls=_Subcommands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(package_name="airlease")
def main() -> None:
    """Lease spare WiFi capacity by reverse auction."""
    collect_less_often()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A name may not fit the terminal's encoding.

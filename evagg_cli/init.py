"""`evagg init` and `evagg systemd`: the files that a new site starts from."""

import sysconfig
from pathlib import Path
from typing import Annotated, Literal

import typer

from evagg_core import InputError

_TEMPLATES = Path(__file__).with_name("templates")


def init(
    is_listing: Annotated[
        bool, typer.Option("--all", help="Print every setting, and write no file.")
    ] = False,
) -> None:
    """Write evagg.toml, with the few settings that most sites need."""
    from evagg_core.settings.base import CONFIG_NAME
    from evagg_core.settings.load import config_path
    from evagg_core.settings.reference import commented_settings

    if is_listing:
        print(commented_settings(), end="")
        return
    path = config_path() or Path(CONFIG_NAME).absolute()
    try:
        with path.open("xb") as file:
            file.write((_TEMPLATES / CONFIG_NAME).read_bytes())
    except FileExistsError:
        raise InputError(f"{path} exists, and was left as it is. Edit it, or move it away first.") from None
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another folder.") from None
    print(f"Wrote {path}. Describe your site there, then run `evagg check` and `evagg serve`.")


def systemd(
    unit: Annotated[Literal["evagg", "evagg-chargers"], typer.Argument(help="The flows, or the gateway.")],
) -> None:
    """Print a systemd unit that runs this installation."""
    text = (_TEMPLATES / f"{unit}.service").read_text()
    print(text.replace("/opt/evagg/bin/evagg", f'"{sysconfig.get_path("scripts")}/evagg"'), end="")

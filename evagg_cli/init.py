"""`evagg init`."""

from pathlib import Path

from evagg_core import InputError


def init() -> None:
    """Write evagg.toml. Every setting is explained."""
    from evagg_core.settings.base import CONFIG_NAME
    from evagg_core.settings.load import config_path
    from evagg_core.settings.reference import starter_file

    path = config_path() or Path(CONFIG_NAME).absolute()
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(starter_file())
    except FileExistsError:
        raise InputError(f"{path} exists, and was left as it is. Edit it, or move it away first.") from None
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another folder.") from None
    print(f"Wrote {path}. Describe your site there, then run `evagg serve`.")
    print("To cut a retail bill, set tariff and `regulation = false`. That needs no account with PJM.")
    print("To bid into PJM's markets, set node and fleet, and put your Data Miner key in PJM_API_KEY.")

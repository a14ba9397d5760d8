"""What all groups of settings share."""

from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from evagg_core.errors import InputError

CONFIG_NAME = "evagg.toml"
PREFIX = "EVAGG_"
_Model = TypeVar("_Model", bound=BaseModel)


class Section(BaseModel):
    """A group of settings. Each field's docstring is its entry in `evagg init --all` and the docs."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)


def build(model: type[_Model], values: dict[str, Any]) -> _Model:
    try:
        return model(**values)
    except ValidationError as error:
        first = error.errors()[0]
        name = ".".join(str(part) for part in first["loc"])
        # Neither a secret nor an address, which may hold a token, is ever echoed.
        shown = f"{name} = {first['input']!r}" if name and not name.endswith(("url", "secret")) else name
        reason = first["msg"].removeprefix("Value error, ")
        raise InputError(
            f"Bad setting{' ' + shown if shown else ''}: {reason}. "
            f"Change it in {CONFIG_NAME}, its {PREFIX} variable or its flag."
        ) from None

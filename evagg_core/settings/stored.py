"""A site's settings as the `configs` table keeps them. They outlive changes of default, and retirement."""

import json
from typing import Any

from evagg_core.settings.site import SiteSettings

_FORMAT = 4  # the first whose settings are stored in full, and name their format


def stored_json(settings: SiteSettings) -> str:
    # Validating again gives 1500 and 1500.0 one spelling.
    values = SiteSettings(**settings.model_dump(include=set(SiteSettings.model_fields)))
    return json.dumps(values.model_dump(mode="json") | {"format": _FORMAT}, sort_keys=True)


def stored_settings(text: str) -> SiteSettings:
    """Return the settings with the meaning that they had when they were stored."""
    stored = json.loads(text)
    if "format" not in stored:
        # These were the defaults then. A setting that was at its default could be left out.
        stored.setdefault("bid_in_shadow", True)
        if stored["fixed_reward_usd"] is None and stored["reward_per_car_usd"] is None:
            stored["fixed_reward_usd"] = 1000.0
    return _settings_of(stored)


def edited_settings(text: str, settings: SiteSettings) -> set[str]:
    """Name the settings that were edited since `text` was stored. A new default is no edit."""
    meant, written = stored_settings(text), _settings_of(json.loads(text))
    return {name for name, value in meant if getattr(settings, name) not in (value, getattr(written, name))}


def _settings_of(stored: dict[str, Any]) -> SiteSettings:
    """Pass over the settings that have been retired."""
    return SiteSettings(**{name: stored[name] for name in stored.keys() & SiteSettings.model_fields.keys()})

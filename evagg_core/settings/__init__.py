"""Settings, from evagg.toml, then EVAGG_* variables, then flags."""

from evagg_core.settings.load import Settings, Site, load_settings
from evagg_core.settings.terms import Terms

__all__ = ["Settings", "Site", "Terms", "load_settings"]

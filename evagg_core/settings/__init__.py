"""Settings, from evagg.toml, then EVAGG_* variables, then flags."""

from evagg_core.settings.load import Settings, Site, load_settings
from evagg_core.settings.site import SiteSettings

__all__ = ["Settings", "Site", "SiteSettings", "load_settings"]

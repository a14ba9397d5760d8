"""Settings for fetching from Data Miner. The key is never a setting: it stays in PJM_API_KEY."""

from pydantic import Field

from evagg_core.settings.base import Section


class IngestSettings(Section):
    pjm_base_url: str = "https://api.pjm.com/api/v1"
    """Where Data Miner 2 answers."""

    pjm_requests_per_minute: float = Field(5, gt=0)
    """One limit for every process on a store. PJM allows non-members 6, and has refused at exactly 6."""

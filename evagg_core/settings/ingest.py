"""Settings for fetching from Data Miner. The key is never a setting: it stays in PJM_API_KEY."""

from typing import Annotated, Literal
from urllib.parse import urlsplit

from pydantic import BeforeValidator, Field, field_validator

from evagg_core.settings.base import Section

SPLIT_PRICES = ("rmccp_up", "rmccp_down", "rmpcp_up", "rmpcp_down")
_Names = Annotated[list[str], BeforeValidator(lambda given: [given] if isinstance(given, str) else given)]
RegulationNames = dict[str, _Names]


class IngestSettings(Section):
    """How Data Miner is asked, and where the store is exported after that."""

    pjm_base_url: str = "https://api.pjm.com/api/v1"
    """Where Data Miner 2 answers."""

    pjm_requests_per_minute: float = Field(5, gt=0)
    """One limit for every process on a store. PJM allows non-members 6, and has refused at exactly 6."""

    pjm_timeout_s: float = Field(90, gt=0, le=3600)
    """The longest that one request may take. A page of PJM's archive has four times as long."""

    pjm_attempts: int = Field(4, ge=1, le=10)
    """Tries for a request that times out, is throttled or meets a server error."""

    pjm_page_rows: int = Field(50_000, ge=2, le=50_000)
    """The most rows to ask for at once."""

    pjm_archive_days: int = Field(731, ge=1, le=36_500)
    """The age at which PJM archives hourly LMPs. If it is wrong, ingest adapts, at a cost in requests."""

    pjm_recheck_days: int = Field(45, ge=0, le=365)
    """How long after posting a value may be corrected. Until then it is fetched again once a day."""

    pjm_price_feed: Literal["reg_zone_prelim_bill", "reserve_market_results", "ancillary_services"] = (
        "reg_zone_prelim_bill"
    )
    """The feed for verified regulation prices. From 2025-10-01, ancillary_services is fetched as well."""

    pjm_regulation_names: RegulationNames = Field(default_factory=dict)
    """PJM's columns or labels for `rmccp_up`, `rmccp_down`, `rmpcp_up` and `rmpcp_down`, and under
    `harmless` its other new ones. See [what to do on the day](data.md#when-pjm-splits-regulation)."""

    export_to: str | None = None
    """A folder or `s3://` address that each run of the ingest flow [exports](sql.md#exporting) to."""

    @field_validator("pjm_regulation_names")
    @classmethod
    def _names_both_directions(cls, names: RegulationNames) -> RegulationNames:
        if not set(names) <= {*SPLIT_PRICES, "harmless"}:
            raise ValueError(f"its keys can be {', '.join(SPLIT_PRICES)} and harmless")
        if set(names) - {"harmless"} and not (names.get("rmccp_up") and names.get("rmccp_down")):
            raise ValueError("name both rmccp_up and rmccp_down")
        if not all(any(map(str.isalnum, name)) for own in names.values() for name in own):
            raise ValueError("a name is blank")
        places = {(name.strip().lower(), key.split("_")[-1]) for key, own in names.items() for name in own}
        if len(dict(places)) < len(places):
            raise ValueError("a name can be only one of up, down and harmless")
        return names

    @field_validator("pjm_base_url")
    @classmethod
    def _is_a_plain_address(cls, url: str) -> str:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.query or parts.username:
            raise ValueError("write it like https://api.pjm.com/api/v1, and keep the key in PJM_API_KEY")
        return url.rstrip("/")

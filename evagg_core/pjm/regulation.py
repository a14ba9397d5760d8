"""Read regulation prices, two-way or for each direction, and stop on any name that is not known.

PJM has put a new product under an old name before. So a table is read only if every filled column and
every priced label in it is either listed here or named in `pjm_regulation_names`.
"""

import re
from datetime import datetime

import numpy as np
import pandas as pd

from evagg_core.errors import InputError
from evagg_core.files import Sheet, column_name
from evagg_core.files.grid import listed
from evagg_core.files.text import NO_VALUE
from evagg_core.pjm import feeds
from evagg_core.pjm.feeds import Feed
from evagg_core.settings.ingest import SPLIT_PRICES, RegulationNames

_LABELS = {
    "rto_regulation_capability": "rmccp",
    "rto_regulation_performance": "rmpcp",
    "rto_regulation_mileage": "rmpcp",
    "rto_mileage_ratio": "mileage_ratio",
}
_OUR_WORDS = {*_LABELS, "reg", "regulation", "rto", "pjm", "pjm_rto", "pjm_rto_reserve_zone"}
_OTHER_WORDS = (  # reserves, and the part of PJM that has prices of its own for them
    r"sr|pr|30min|mad|mid_atlantic_dominion_reserve_subzone|((pjm_)?rto_|mad_)?"
    r"((non_)?synchronized_|primary_|secondary_|thirty_minutes_)?reserve"
)
_ANY_TABLES = (  # times, versions, and the index that pandas saves
    r"datetime_(beginning|ending)_(utc|ept)|interval_(start|end)(_utc|_local)?|row_is_current|version_nbr"
    r"|(unnamed_\d+|index|index_level_\d+)?"
)
_UNREAD = {  # each feed's other columns, by PJM's names and then by gridstatus's
    feeds.BILL: "total_pjm_(rt_load_mwh|loc_credit|reg_purchases|self_sched_reg|assigned_reg|rm[cp]cp_cr)",
    feeds.ANCILLARY: "unit",
    feeds.RESERVES: "mcp|mcp_capped|(as_req|total|as|ss|tier1|dsr_as|nsr|regd)_mw|ircmwt2"
    "|ancillary_service(_required)?|market_clearing_price(_capped)?|(assigned|self_scheduled|tier_1)_mw"
    "|interface_reserve_capability_mw|(demand_response|non_synchronized_reserve)_mw_assigned",
    feeds.REG_PRICES: "(reserve|regulation)_(quantity|requirement)|market_(capped_)?clearing_price"
    "|marginal_benefits_factor",
    feeds.PLAIN_SPLIT: ".*",  # it has no two-way price to mistake
}
_LABELLED_BY = {
    feeds.ANCILLARY: ("ancillary_service",),
    feeds.RESERVES: ("service", "locale"),
    feeds.REG_PRICES: ("area",),
}
_MOST_IMPLIED_RATIO = 1_000


class NewProductError(InputError):
    """A table holds something, from `since` on, that may be another regulation product."""

    def __init__(self, message: str, since: datetime) -> None:
        super().__init__(message)
        self.since = since


class RegulationTable:
    """A regulation feed's rows, less those of reserves and other areas."""

    def __init__(self, sheet: Sheet, feed: Feed, names: RegulationNames) -> None:
        self._feed = feed
        self._harmless = set(map(column_name, names.get("harmless", ())))
        self._named = named_prices(names)
        self._two_way = {
            name: key for key in ("rmccp", "rmpcp", "value") for name in feed.columns.get(key, ())
        }
        self._prices = [name for name in sheet.columns if name in self._two_way or name in self._named]
        self._labelled_by = _LABELLED_BY.get(feed, ())
        by_position = {  # of the columns that hold labels or that we do not know
            at: _words(sheet.spellings(at))
            for at, name in enumerate(sheet.columns)
            if name not in self._prices and not re.fullmatch(f"{_ANY_TABLES}|{_UNREAD[feed]}", name)
        }
        words = pd.DataFrame(by_position, range(len(sheet)))
        is_kept = np.ones(len(sheet), dtype=bool)
        for at in words:
            is_other = words[at].isin(self._harmless) | words[at].str.fullmatch(_OTHER_WORDS)
            is_only_area = sheet.columns[at] == "area" and is_other.all()
            if sheet.columns[at] in self._labelled_by and not is_only_area:
                is_kept &= ~is_other.to_numpy()
        self.sheet, self._words = sheet.where(is_kept), words[is_kept].reset_index(drop=True)

    def labels(self) -> pd.DataFrame:
        """Return what each row's labels say: the `kind` of its value, and the operator's `name` for it."""
        labels = pd.DataFrame({"kind": "", "name": ""}, self._words.index, dtype="str")
        for _, words in self._words.items():
            labels["kind"] = labels["kind"].mask(words.isin(_LABELS), words.map(_LABELS))
            labels["name"] = labels["name"].mask(words.isin(self._named), words)
        return labels

    def values(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Add `series` and `value` to `rows`, which have `start` and the labels.

        The prices are separate from the first interval with one of the operator's new names. Until then an
        old name is two-way, and from then on it counts only if the operator has given it a direction.
        """
        self._refuse_unknown(rows["start"])
        numbers = {name: self.sheet.numbers(name, allow_blank=True) for name in self._prices}
        has_new_label = ~rows["name"].isin(["", *_OUR_WORDS])
        is_new = np.zeros(len(rows), dtype=bool)
        for name, values in numbers.items():
            is_new |= ~np.isnan(values) & (has_new_label | (name not in self._two_way)).to_numpy()
        is_split = rows["start"] >= rows["start"][is_new].min()
        if not is_new.any():
            self._feed.columns_in(self.sheet)  # a two-way table must have them all
        parts = [
            rows.assign(series=self._series(name, rows, is_split), value=values)
            for name, values in numbers.items()
        ]
        if {"total_pjm_rmccp_cr", "total_pjm_rmpcp_cr", "rmccp", "rmpcp"} <= {*self.sheet.columns}:
            is_wanted = (rows["start"] >= feeds.REDESIGN) & ~is_split
            parts.append(self._implied_ratios(rows, is_wanted.to_numpy()))
        values = pd.concat(parts).drop(columns=["kind", "name"])
        is_unpriced = values["series"].str.startswith("rmpcp_") & values["value"].isna()  # it may have none
        return values[
            values["series"].isin([*self._feed.series, *SPLIT_PRICES, "mileage_ratio"]) & ~is_unpriced
        ]

    def _series(self, column: str, rows: pd.DataFrame, is_split: pd.Series) -> pd.Series:
        """Return the series of each of a column's values. One that means nothing gets no series' name."""
        names = rows["name"] if column not in self._named else pd.Series(column, rows.index)
        given = names.map(self._named).fillna("").astype("str")  # such as rmccp_up
        if column not in self._two_way:
            return given.where(is_split, "")
        kinds = rows["kind"] if column == "value" else pd.Series(self._two_way[column], rows.index)
        split = kinds.mask(kinds == "", given.str[:5]) + "_" + given.str[6:]
        return kinds.where(~is_split | (split == "mileage_ratio_"), split)

    def _implied_ratios(self, rows: pd.DataFrame, is_wanted: np.ndarray) -> pd.DataFrame:
        """PJM's two credits, each over its price, differ only by the mileage ratio. A price of 0 hides it."""
        sheet = self.sheet.where(is_wanted)
        capability_mw, performance_mw = (
            pd.Series(sheet.numbers(f"total_pjm_{price}_cr", True)) / sheet.numbers(price, True)
            for price in ("rmccp", "rmpcp")
        )
        ratios = rows[is_wanted].assign(
            series="mileage_ratio", value=(performance_mw / capability_mw.replace(np.inf, np.nan)).to_numpy()
        )
        return ratios[ratios["value"].between(0, _MOST_IMPLIED_RATIO)]

    def _refuse_unknown(self, starts: pd.Series) -> None:
        is_priced = np.zeros(len(starts), dtype=bool)
        for name in {*self._prices, "mcp"}.intersection(self.sheet.columns):
            is_priced |= ~self.sheet.spellings(name).str.lower().isin(NO_VALUE).to_numpy()
        found = {}
        for at, words in self._words.items():
            is_unknown = ~words.isin(["", *self._named, *self._harmless])
            if self.sheet.columns[at] in self._labelled_by:
                is_unknown &= is_priced & ~words.isin(_OUR_WORDS) & ~words.str.fullmatch(_OTHER_WORDS)
            elif self.sheet.columns[at] in self._harmless:
                continue
            elif not self.sheet.is_lenient:  # in a file of older days, another column can only be its owner's
                is_unknown &= starts >= feeds.REDESIGN
            is_unknown &= starts.notna()
            if is_unknown.any():
                what = _described(self.sheet.label(at), self.sheet.spellings(at)[is_unknown])
                found[what] = starts[is_unknown].min()
        if found:
            raise NewProductError(
                f"{self.sheet.name} has names that evagg does not know: {'; '.join(list(found)[:20])}. "
                "PJM may have begun separate up and down products. Give each column or label its place in "
                'the setting pjm_regulation_names = {rmccp_up = "NAME", rmccp_down = "NAME", '
                'harmless = ["NAME"]}, which also takes rmpcp_up and rmpcp_down.',
                min(found.values()),
            )


def named_prices(names: RegulationNames) -> dict[str, str]:
    """Return the series that each name of a separate price stands for. Our own names always do."""
    return {column_name(name): series for series in SPLIT_PRICES for name in (series, *names.get(series, ()))}


def _words(texts: pd.Series) -> pd.Series:
    words = {text: "" if text.lower() in NO_VALUE else column_name(text) or text for text in texts.unique()}
    return texts.map(words).astype("str")


def _described(heading: str, texts: pd.Series) -> str:
    labels = texts[pd.to_numeric(texts, errors="coerce").isna()].unique()
    return f"{listed(sorted(labels))} under {heading[:60]}" if len(labels) else f"the column {heading[:60]}"

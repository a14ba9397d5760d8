"""The real years that benchmarks run on."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.harness import ROOT, shared_data
from evagg_core.pjm.importing import import_files
from evagg_core.store import Store

FLEET = ROOT / "tests" / "fixtures" / "fleet-200.csv"


@dataclass(frozen=True)
class Year:
    name: str
    node: str
    first_day: date
    last_day: date

    @property
    def files(self) -> list[Path]:
        return sorted((shared_data() / self.name).glob("*.csv"))

    @contextmanager
    def imported(self) -> Iterator[Store]:
        with TemporaryDirectory() as folder:
            store = Store(Path(folder) / "store")
            import_files(store, self.files)
            yield store


Y2016 = Year("2016", "PJM-RTO", date(2016, 2, 29), date(2016, 12, 30))
Y2018 = Year("2018", "PJM-RTO", date(2018, 2, 26), date(2018, 12, 30))
Y2020 = Year("2020", "DOM", date(2020, 7, 16), date(2020, 7, 29))
Y2025 = Year("2025", "ALDENE", date(2025, 7, 14), date(2026, 2, 17))

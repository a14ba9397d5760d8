"""The examples of docs/sql.md."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "sql.md").read_text()
QUESTIONS = dict(re.findall(r"### (.+?)\n.*?```sql\n(.*?)```", PAGE, re.DOTALL))

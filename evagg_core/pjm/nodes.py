"""Give each pricing node one name in the store. PJM's ids are unique, but its bus names are not."""

from collections import Counter

import pandas as pd

from evagg_core.store import Store
from evagg_core.store.tables.market import NODES

ZONE_IDS = {"PJM-RTO": 1, "COMED": 33092371, "ATSI": 116013753, "DUQ": 37737283, "PECO": 51297}


def name_nodes(store: Store, found: pd.DataFrame) -> pd.DataFrame:
    """Add `node` to rows of `pnode_id`, `pnode_name` and `pnode_type`. A stored node keeps its name."""
    stored = store.read(NODES)
    given = dict(zip(stored["pnode_id"], stored["node"], strict=True))
    zone_names = {pnode_id: name for name, pnode_id in ZONE_IDS.items()}
    new = found[~found["pnode_id"].isin(given)]
    bearers = Counter([*stored["pnode_name"], *new["pnode_name"]])
    taken = set(given.values())
    for pnode_id, name, kind in zip(new["pnode_id"], new["pnode_name"], new["pnode_type"], strict=True):
        name = name or zone_names.get(pnode_id, str(pnode_id))
        is_its_own = name not in taken and (bearers[name] <= 1 or kind == "ZONE")
        given[pnode_id] = name if is_its_own else f"{name}#{pnode_id}"
        taken.add(given[pnode_id])
    named = found.assign(node=[given[pnode_id] for pnode_id in found["pnode_id"]]).set_index("pnode_id")
    # A file that leaves out a column must not erase what another one told us.
    for column in ("pnode_name", "pnode_type"):
        earlier = stored.set_index("pnode_id")[column].reindex(named.index).fillna("")
        named[column] = earlier.where(earlier != "", named[column])
    return named.reset_index()

"""A stand-in for Data Miner on loopback, with just enough of its manners for one backfill."""

import json
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qsl, urlsplit

import pandas as pd

from evagg_core.pjm.feeds import UTC_COLUMN


@contextmanager
def serving(feeds: Mapping[str, pd.DataFrame]) -> Iterator[str]:
    """Yield the address at which these feeds answer. Their rows are indexed by the hour, in UTC."""

    class Handler(BaseHTTPRequestHandler):
        def log_message(self, *_: object) -> None:
            pass

        def do_GET(self) -> None:
            address = urlsplit(self.path)
            span = dict(parse_qsl(address.query))[UTC_COLUMN].split(" to ")
            rows = feeds[address.path.strip("/")].loc[slice(*span)]
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps({"totalRows": len(rows), "items": rows.to_dict("records")}).encode())

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()

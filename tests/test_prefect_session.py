import subprocess
import sys

FLOW_WITH_A_BACKLOG = """
from evagg_cli.prefect_session import prefect_session

with prefect_session():
    from prefect import flow
    from prefect.events import emit_event

    @flow
    def chatty():
        for _ in range(300):
            emit_event(event="test.event", resource={"prefect.resource.id": "test"})

    chatty()
"""


def test_events_still_queued_at_exit_print_nothing(prefect_server):
    done = subprocess.run([sys.executable, "-c", FLOW_WITH_A_BACKLOG], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")

"""With this folder on PYTHONPATH, every Python process shifts its clock by the seconds in a file."""

import os
import threading
import time
from pathlib import Path

import time_machine

_file = Path(os.environ["CLOCK_SHIFT_FILE"])
_shift_s = float(_file.read_text())
_traveller = time_machine.travel(time.time() + _shift_s).start()
time.time()  # the shifted clock starts at its first reading


def _follow(shift_s):
    while True:
        time.sleep(0.2)
        if (latest_s := float(_file.read_text())) != shift_s:
            _traveller.shift(latest_s - shift_s)
            shift_s = latest_s


threading.Thread(target=_follow, args=(_shift_s,), daemon=True).start()

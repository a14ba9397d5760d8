import os
import sys

if __name__ == "__main__":
    # `python -m` looks in the working folder first, where a user's own tasks.py would pass for ours.
    if not sys.flags.safe_path and sys.path[0] != os.path.dirname(os.path.dirname(__file__)):  # noqa: PTH120
        del sys.path[0]
    from evagg_cli.main import main

    main()

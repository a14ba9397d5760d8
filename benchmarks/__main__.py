"""Run the named benchmarks, or all of them, and print a Markdown table. Exits 1 if a target is missed."""

import importlib
import pkgutil
import sys

import benchmarks
from benchmarks.harness import SkippedError


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"


def main() -> int:
    found = [module.name for module in pkgutil.iter_modules(benchmarks.__path__) if not module.ispkg]
    is_all_met = True
    print("| Ratio | Measured | Result | Target |\n|---|---|---|---|")
    for name in sys.argv[1:] or [name for name in found if name != "harness" and not name.startswith("_")]:
        try:
            results = importlib.import_module(f"benchmarks.{name}").run()
        except SkippedError as reason:
            print(f"| {name} | skipped: {reason} | | |")
            continue
        for r in results:
            target = f"at least {r.at_least:g}" if r.at_least else f"at most {r.at_most:g}"
            measured = f"{_figure(r.top)} / {_figure(r.bottom)} {r.unit}"
            verdict = "" if r.is_met else " (missed)"
            print(f"| {r.what} | {measured} | {r.ratio:.2f}{verdict} | {target} |", flush=True)
            is_all_met &= r.is_met
    return 0 if is_all_met else 1


if __name__ == "__main__":
    sys.exit(main())

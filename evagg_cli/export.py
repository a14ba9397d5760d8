"""`evagg export`."""

from typing import Annotated

import typer

from evagg_cli import options


def export(
    destination: Annotated[str, typer.Argument(metavar="DEST", help="A folder, or s3://bucket/folder.")],
) -> None:
    """Write the current rows of every table and view as Parquet, copying only what changed."""
    from evagg_core.store.export import export as export_store

    done = export_store(options.store(), destination)
    print(
        f"Copied {done.copied_files:,} of {done.files:,} files ({done.copied_bytes:,} of {done.size_bytes:,} "
        f"bytes) to {destination}, and removed {done.removed_files:,}."
    )

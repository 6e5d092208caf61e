"""`fodsl cache`."""

from contextlib import suppress

import click

from fodsl.base import cache
from fodsl.cli.output import print_json


@click.command("cache")
@click.option("--clear", is_flag=True, help="Remove every entry.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")
def command(clear: bool, as_json: bool) -> int:
    """Show or clear the cache of compiled models. FODSL_CACHE_DIR moves it.

    \b
    Example:
      fodsl cache --clear
    """
    sizes = []
    for entry in cache.entries():
        with suppress(FileNotFoundError):  # another run may be trimming it
            if clear:
                entry.unlink()
            else:
                sizes.append(entry.stat().st_size)
    folder, is_usable = cache.location(), cache.usable_folder() is not None
    if as_json:
        print_json({"folder": str(folder), "usable": is_usable, "entries": len(sizes), "bytes": sum(sizes)})
    else:
        print(f"{folder}: {len(sizes):,} entries, {sum(sizes) / 2**20:.1f} MiB of at most {cache.MAX_BYTES // 2**20}")
        if not is_usable:
            print("It is not used: it must be a folder of your own, which others can't write to.")
    return 0

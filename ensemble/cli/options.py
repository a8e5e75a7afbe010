"""Options that several commands share."""

from pathlib import Path

import click

from ensemble.errors import InputError

by_group_option = click.option("--by-group", is_flag=True, help="Keep groups apart, instead of summing them.")
weekly_option = click.option(
    "--weekly", is_flag=True, help="By whole weeks, from Sunday to Saturday if there are dates."
)
output_option = click.option("-o", "--output", "path", required=True, type=click.Path(path_type=Path), metavar="FILE")
overwrite_option = click.option("--overwrite", is_flag=True, help="Replace the file that is there.")


def thresholds(texts: tuple[str, ...], flag: str) -> dict[str, float]:
    """Read the values of a flag that takes NAME=NUMBER."""
    try:
        return {name.strip(): float(number) for name, number in (text.rsplit("=", 1) for text in texts)}
    except ValueError:
        raise InputError(f"{flag} takes a name and a number, like hospital=5000") from None


def pairs_in(texts: tuple[str, ...], flag: str, alone: bool = False) -> dict[str, str]:
    """Read texts like HUB=OURS into a dict from the hub's names to ours. If `alone`, one name may stand for both."""
    if not alone and not all("=" in text for text in texts):
        raise InputError(f"{flag} takes the hub's name and yours, joined by =")
    pairs = {text.rpartition("=")[0] or text: text.rpartition("=")[2] for text in texts}
    if len(pairs) < len(texts):
        raise InputError(f"{flag} gives one name twice; give each a different name")
    return pairs

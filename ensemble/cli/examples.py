"""`tsi example`, and the published data that some examples need."""

import csv
import io
import tempfile
import tomllib
import zlib
from importlib.resources import files
from importlib.resources.abc import Traversable
from pathlib import Path, PurePosixPath
from typing import Any

import click

from ensemble.cli.tables import print_table
from ensemble.errors import InputError, RunError, listed, unknown

_PUBLISHER = "https://raw.githubusercontent.com"
_TRY_AGAIN = "try again, or give your copies as --data DIR"
_PARQUET = b"PAR1"
_R_DATA = (b"X\n\0", b"\x1f\x8b", b"BZh", b"\xfd7zXZ")  # as saveRDS writes it, with each of its compressions


def _toml(file: Traversable) -> dict[str, Any]:
    """Read a TOML file, or return nothing if there is none."""
    return tomllib.loads(file.read_text("utf-8")) if file.is_file() else {}


def _saved_name(source: dict[str, str]) -> str:
    """Return the name under which a published file is kept, from its entry in `sources.toml`."""
    return source.get("saved_as") or PurePosixPath(source["path"]).name


def _as_named(source: dict[str, str], data: bytes) -> bytes:
    """Return a published file's bytes, as CSV if it is in Parquet or R's format and is to be kept as `.csv`."""
    if not _saved_name(source).endswith(".csv") or not data.startswith((_PARQUET, *_R_DATA)):
        return data
    import pandas as pd
    import rdata

    try:
        table = pd.read_parquet(io.BytesIO(data)) if data.startswith(_PARQUET) else rdata.read_rds(io.BytesIO(data))
        return table.to_csv(index=False, lineterminator="\n").encode()
    except (OSError, EOFError, ValueError, AttributeError, NotImplementedError, zlib.error):
        raise InputError(f"{source['path']}: is not a readable table; get it again, or save it as CSV") from None


def downloaded(sources: dict[str, Any], address: str) -> dict[str, bytes]:
    """Return the files of a `sources.toml`, by name, from a server. Check their checksums, or else their columns."""
    import pooch

    contents = {}
    pooch.get_logger().setLevel("ERROR")
    with tempfile.TemporaryDirectory() as scratch:
        for source in sources["files"]:
            url = "/".join([address.rstrip("/"), sources["repository"], sources["commit"], source["path"]])
            click.echo(f"Downloading {url}", err=True)
            try:
                data = Path(pooch.retrieve(url, source.get("sha256"), path=scratch)).read_bytes()
            except (OSError, ValueError) as error:
                cause = "is not the published file" if "SHA256" in str(error) else f"failed ({type(error).__name__})"
                raise RunError(f"the download of {url} {cause}; {_TRY_AGAIN}") from None
            contents[_saved_name(source)] = _as_named(source, data)
            if lacking := _lacking_columns(source, contents[_saved_name(source)]):
                cause = f"is not the published file, as it has no column {listed(lacking)}"
                raise RunError(f"the download of {url} {cause}; {_TRY_AGAIN}")
    return contents


def _lacking_columns(source: dict[str, Any], data: bytes) -> list[str]:
    """Return the columns that a published file's entry lists and its CSV lacks. One with a checksum lacks none."""
    wanted = [] if "sha256" in source else source["columns"]
    header = next(csv.reader(data[:10_000].decode("utf-8-sig", "replace").splitlines()[:1]), [])
    return [column for column in wanted if column not in header]


def _copied(sources: dict[str, Any], folder: Path) -> dict[str, bytes]:
    """Return the files of a `sources.toml`, by name, from anywhere under a folder of the user's copies."""
    contents = {}
    for source in sources["files"]:
        names = list(dict.fromkeys([_saved_name(source), PurePosixPath(source["path"]).name, source["also_named"]]))
        paths = [path for name in names for path in sorted(folder.rglob(name)) if path.is_file()]
        if not paths:
            raise InputError(
                f"{folder}: has no {' or '.join(names)}; it is {source['path']} in {sources['repository']}"
            )
        if len({path.read_bytes() for path in paths}) > 1:
            raise InputError(f"{folder}: has {listed(map(str, paths), 3)}, which differ; give the folder of one")
        contents[_saved_name(source)] = _as_named(source, paths[0].read_bytes())
    return contents


def _refuse_to_overwrite(folder: Path, contents: dict[str, bytes]) -> None:
    """Refuse a folder that is a file, or in which any of these files already has other contents."""
    for name, data in contents.items():
        target = folder / name
        if folder.is_file() or (target.exists() and target.read_bytes() != data):
            taken = folder if folder.is_file() else target
            raise InputError(f"{taken}: exists and would be overwritten; choose another folder")


def _write(folder: Path, contents: dict[str, bytes]) -> None:
    _refuse_to_overwrite(folder, contents)
    folder.mkdir(parents=True, exist_ok=True)
    for name, data in contents.items():
        (folder / name).write_bytes(data)


@click.command()
@click.argument("name", required=False)
@click.argument("folder", metavar="[DIR]", required=False, type=click.Path(path_type=Path))
@click.option("--download", is_flag=True, help="Get the example's published data from their publisher.")
@click.option("--mirror", metavar="URL", help=f"With --download: a server that stands in for {_PUBLISHER}.")
@click.option("--data", type=click.Path(path_type=Path), metavar="DIR", help="Or take them from your own copies.")
def example(name: str | None, folder: Path | None, download: bool, mirror: str | None, data: Path | None) -> None:
    """List the bundled studies, or copy one to DIR (by default a folder of its name)."""
    bundled = {
        entry.name: entry
        for entry in files("ensemble").joinpath("examples").iterdir()
        if (entry / "study.toml").is_file()
    }
    if name is None:
        rows = [[key, _toml(bundled[key] / "study.toml")["title"]] for key in sorted(bundled)]
        print_table(["name", "title"], rows, "table")
        return
    if name not in bundled:
        raise InputError(unknown("example", name, sorted(bundled)))
    if (download and data) or (mirror and not download):
        raise InputError("give either --data or --download, and --mirror only with --download")
    folder = folder or Path(name)
    sources = _toml(bundled[name] / "sources.toml")
    contents = {entry.name: entry.read_bytes() for entry in bundled[name].iterdir() if entry.is_file()}
    if (download or data) and not sources:
        click.echo(f"{name} needs no published data.", err=True)
    elif download or data:
        if _toml(folder / "sources.toml") == sources:  # a copy is there, perhaps edited, and only its data are wanted
            contents = {}
        _refuse_to_overwrite(folder, contents)
        contents |= _copied(sources, data) if data else downloaded(sources, mirror or _PUBLISHER)
        click.echo(f"Data: {sources['credit']}.", err=True)
    _write(folder, contents)
    needed = [_saved_name(source) for source in sources.get("files", ())]
    if lacking := [file for file in needed if not (folder / file).exists()]:
        click.echo(f"warning: it also needs {listed(lacking)}; add --download, or --data DIR for your copies", err=True)
    click.echo(folder / "study.toml")

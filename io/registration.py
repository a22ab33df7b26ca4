"""Registers the readers and the writer, as any plugin package would. uproot is imported on first use."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from chainrun.core import Array, Curve, InputError, Reader, Source, Table, hookimpl

if TYPE_CHECKING:
    from chainrun.core.model.outcome import Writer


@hookimpl
def chainrun_readers() -> list[type[Reader]]:
    from chainrun.io.binary.caen import CompassReader, WaveDump2Reader, WaveDumpReader
    from chainrun.io.binary.described import BinaryReader
    from chainrun.io.binary.ljh import LjhReader
    from chainrun.io.binary.npy import NpyReader
    from chainrun.io.binary.tdms import TdmsReader
    from chainrun.io.binary.vdaq import Vdaq2Reader, Vdaq3Reader
    from chainrun.io.event_table import EventTableReader
    from chainrun.io.hdf5.reader import Hdf5Reader
    from chainrun.io.outputs.spectra import SpectraReader
    from chainrun.io.root.reader import RootReader
    from chainrun.io.runs.arrays import ArrayReader
    from chainrun.io.text.reader import TextReader

    return [
        *(RootReader, LjhReader, NpyReader, BinaryReader, Hdf5Reader, TextReader, ArrayReader, TdmsReader),
        *(CompassReader, WaveDumpReader, WaveDump2Reader, Vdaq2Reader, Vdaq3Reader, SpectraReader),
        EventTableReader,
    ]


@hookimpl
def chainrun_writer(handle: BinaryIO) -> Writer:
    from chainrun.io.outputs.writer import RootWriter

    return RootWriter(handle)


@hookimpl
def chainrun_provenance(path: Path) -> Mapping[str, Any] | None:
    from chainrun.io.root.file import RootFile
    from chainrun.io.runs.files import DataFile, naming_the_file

    try:
        with naming_the_file(path):
            return RootFile(DataFile.at(path)).provenance()
    except InputError:
        return None


@hookimpl
def chainrun_open_output(path: Path) -> Any:
    from chainrun.io.outputs.opening import Output

    return Output(path)


@hookimpl
def chainrun_array(rows: Table) -> Any:
    import awkward as ak

    from chainrun.io.outputs.writer import WIDENED

    columns = rows.columns.items()
    return ak.Array({name: each.astype(WIDENED.get(each.dtype.name, each.dtype)) for name, each in columns})


@hookimpl
def chainrun_export(source: Source, handle: BinaryIO) -> bool:
    from chainrun.io.outputs.native import export

    export(source, handle)
    return True


@hookimpl
def chainrun_load_curve(path: Path, name: str | None, default_name: str, channel: int) -> Curve:
    from chainrun.io.side_files import load_curve

    return load_curve(path, name, default_name, channel)


@hookimpl
def chainrun_positions(path: Path) -> Mapping[int, Array]:
    from chainrun.io.side_files import load_positions

    return load_positions(path)


@hookimpl
def chainrun_heater_columns(path: Path, tree: str | None) -> Mapping[str, Array]:
    from chainrun.io.side_files import load_heater_columns

    return load_heater_columns(path, tree)

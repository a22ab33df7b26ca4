from .library.finished_run import Run as Run
from .library.python_call import run as run
from .model.context import Channel as Channel, Recording as Recording, Span as Span
from .model.errors import (
    ChainError as ChainError,
    ChainrunError as ChainrunError,
    ChannelError as ChannelError,
    InputError as InputError,
    Status as Status,
)
from .model.hooks import hookimpl as hookimpl
from .model.options import (
    Hertz as Hertz,
    KeV as KeV,
    Length as Length,
    Limit as Limit,
    Options as Options,
    Seconds as Seconds,
)
from .model.probe import AllChannels as AllChannels, Probe as Probe
from .model.processor import (
    Processor as Processor,
    draws as draws,
    for_records as for_records,
    for_streams as for_streams,
    makes_result as makes_result,
    makes_stream as makes_stream,
    makes_table as makes_table,
    rechecks as rechecks,
)
from .model.records import Records as Records
from .model.result import (
    Curve as Curve,
    Matrix as Matrix,
    PassFraction as PassFraction,
    Result as Result,
    describes as describes,
)
from .model.source import ChannelInfo as ChannelInfo, Reader as Reader, Source as Source
from .model.stream import Array as Array, Stream as Stream
from .model.table import Column as Column, Table as Table
from .model.traces import Traces as Traces

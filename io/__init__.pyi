from .inputs import Input as Input, open_input as open_input
from .outputs.native import write_native as write_native
from .outputs.opening import Efficiency as Efficiency, Output as Output, open_output as open_output
from .runs.content import FileContent as FileContent, Track as Track
from .runs.reader import FileReader as FileReader

"""What a user may state about a table, where guessing cannot serve."""

from collections.abc import Mapping

from msgspec import Struct


class Layout(Struct, frozen=True):
    # The code page of a file that is not Unicode.
    encoding: str | None = None
    sheet: str | None = None
    # Our name for a column, and its heading in the file. An empty heading says that there is no such column.
    columns: Mapping[str, str] = {}
    # What a message tells the user to name the sheet with, if the command has anything.
    sheet_option: str = ""


GUESSED = Layout()

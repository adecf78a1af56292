"""The Windows disk of a Tektronix instrument, and its MMEMory commands."""

from pathlib import PureWindowsPath

from nvpulse.simulators.instruments.scpi import Command, Handler, ScpiError


class Disk:
    """Every folder exists. `files` holds what was stored, by full path."""

    def __init__(self) -> None:
        self.files: dict[PureWindowsPath, bytes] = {}
        self.folder = PureWindowsPath("C:\\")

    @property
    def handlers(self) -> dict[str, Handler]:
        return {
            "MMEMory:CDIRectory": self._change_folder,
            "MMEMory:CDIRectory?": lambda _: f'"{str(self.folder)[len(self.folder.drive) :]}"',
            "MMEMory:MSIS": self._change_drive,
            "MMEMory:MSIS?": lambda _: f'"{self.folder.drive}"',
            "MMEMory:CATalog?": self._catalog,
            "MMEMory:DATA": self._store,
            "MMEMory:DATA?": self.read,
            "MMEMory:DELete": self._delete,
        }

    def read(self, command: Command) -> bytes:
        """The file that the command's first argument names."""
        if (path := self.folder / command.arguments[0]) not in self.files:
            raise ScpiError(-256, f"File name not found; {path}")
        return self.files[path]

    def _change_folder(self, command: Command) -> None:
        self.folder /= command.arguments[0]

    def _change_drive(self, command: Command) -> None:
        if (drive := command.arguments[0].upper()) != self.folder.drive:
            self.folder = PureWindowsPath(drive, "\\")

    def _catalog(self, _: Command) -> str:
        sizes = {p.name: len(data) for p, data in self.files.items() if p.parent == self.folder}
        entries = [f'"{name},,{size}"' for name, size in sizes.items()]
        return ",".join([str(sum(sizes.values())), str(10**11), *entries])

    def _store(self, command: Command) -> None:
        if command.block is None:
            raise ScpiError(-109, "Missing parameter; no data block")
        self.files[self.folder / command.arguments[0]] = command.block

    def _delete(self, command: Command) -> None:
        self.read(command)
        del self.files[self.folder / command.arguments[0]]

"""The bench's settings as a QCoDeS instrument, so that a bench file is a valid Station file."""

from typing import Any

from qcodes.instrument import Instrument

from nvpulse.compiler import Settings
from nvpulse.files import validate


class Setup(Instrument):
    """Holds wiring, shot times, calibration and limits, and puts them in every snapshot."""

    def __init__(self, name: str, **settings: Any) -> None:
        self.settings = validate(Settings, settings, name)
        super().__init__(name, metadata=settings)

    def get_idn(self) -> dict[str, str | None]:
        return {"vendor": "nvpulse", "model": "Setup", "serial": None, "firmware": None}

"""A simulated microwave source."""

from typing import Any

from qcodes.instrument import Instrument
from qcodes.validators import Bool, Numbers


class SimulatedSource(Instrument):
    """Its `frequency` sets the spins' detuning, and its `power` their Rabi frequency."""

    def __init__(self, name: str, **kwargs: Any) -> None:
        super().__init__(name, **kwargs)
        self.frequency = self.add_parameter(
            "frequency", unit="Hz", set_cmd=None, initial_value=2.87e9, vals=Numbers(0, 1e12)
        )
        self.power = self.add_parameter(
            "power", unit="dBm", set_cmd=None, initial_value=0.0, vals=Numbers(-150, 100)
        )
        self.output = self.add_parameter("output", set_cmd=None, initial_value=False, vals=Bool())

    def get_idn(self) -> dict[str, str | None]:
        return {"vendor": "nvpulse", "model": "SimulatedSource", "serial": None, "firmware": None}


class SimulatedCoil(Instrument):
    """A field along the NV axis, whose `phase` counts from the end of the polarising light."""

    def __init__(self, name: str, **kwargs: Any) -> None:
        super().__init__(name, **kwargs)
        self.frequency = self.add_parameter(
            "frequency", unit="Hz", set_cmd=None, initial_value=1e6, vals=Numbers(0, 1e11)
        )
        self.amplitude = self.add_parameter(
            "amplitude", unit="T", set_cmd=None, initial_value=0.0, vals=Numbers(0, 0.1)
        )
        self.phase = self.add_parameter(
            "phase", unit="deg", set_cmd=None, initial_value=0.0, vals=Numbers(0, 360)
        )

    def get_idn(self) -> dict[str, str | None]:
        return {"vendor": "nvpulse", "model": "SimulatedCoil", "serial": None, "firmware": None}

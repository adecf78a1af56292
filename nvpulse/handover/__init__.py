"""Handing sequences to other tools: files, qudi, broadbean and QuTiP."""

from nvpulse.handover.converting import Converted, convert
from nvpulse.handover.hamiltonian import segment_edges, to_qobjevo
from nvpulse.handover.qudi import to_qudi
from nvpulse.handover.starter import write_starter_files
from nvpulse.handover.waveforms import to_broadbean, to_samples

__all__ = [
    "Converted",
    "convert",
    "segment_edges",
    "to_broadbean",
    "to_qobjevo",
    "to_qudi",
    "to_samples",
    "write_starter_files",
]

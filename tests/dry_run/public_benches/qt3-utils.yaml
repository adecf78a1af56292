# The wiring of qt3-utils, from pulsers/pulseblaster.py and experiments/rabi.py in
# github.com/qt3uw/qt3-utils. Its clock line carries the windows, and its trigger is the sync. The
# card's model, the window and t90 are our choice.
instruments:
  blaster: {type: nvpulse.drivers.PulseBlaster, init: {clock: 500 MHz}}
  daq:
    type: nvpulse.drivers.NICounter
    init: {model: PCIe-6363, photons: PFI0, gate: PFI12, sync: PFI1}
  setup:
    type: nvpulse.drivers.Setup
    init:
      sample_rate: 500 MS/s
      wiring:
        laser: {port: blaster.d0, delay: 800 ns}
        switch: {port: blaster.d1, delay: 200 ns}
        gate: {port: blaster.d2}
        sync: {port: blaster.d3, length: 500 ns}
      shot:
        polarize: 0 ns
        settle: 100 ns
        wait: 100 ns
        readout: 5 us
        gate: 400 ns
        reference_start: none
      calibration: {t90: 20 ns}
      detector: daq.gates

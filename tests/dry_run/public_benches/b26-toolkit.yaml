# The wiring of b26_toolkit, from pulse_blaster.py, ni_daq.py, rabi.py and
# pulsed_experiment_generic.py in github.com/LISE-B26/b26_toolkit. The card's model and t90 are our
# choice.
instruments:
  blaster: {type: nvpulse.drivers.PulseBlaster, init: {clock: 500 MHz}}
  daq:
    type: nvpulse.drivers.NICounter
    init: {model: PCI-6259, photons: PFI8, gate: PFI14}
  mw: {type: nvpulse.drivers.SG384}
  setup:
    type: nvpulse.drivers.Setup
    init:
      sample_rate: 500 MS/s
      wiring:
        laser: {port: blaster.d0, delay: 400 ns}
        gate: {port: blaster.d1}
        switch: {port: blaster.d4}
        lines:
          iq: {port: blaster.d2, before: 60 ns, after: 60 ns}
          polarity: {port: blaster.d3, before: 60 ns, after: 60 ns}
        phases: {plus_x: [], plus_y: [iq], minus_x: [polarity], minus_y: [iq, polarity]}
      shot:
        polarize: 0 ns
        settle: 1 us
        wait: 100 ns
        readout: 1750 ns
        gate: 340 ns
        signal_start: 30 ns
        reference_start: none
        rest: 0 ns
      calibration: {t90: 20 ns, power: -45 dBm}
      source:
        frequency: mw.frequency
        power: mw.power
        output: mw.output
        require: {mw.modulation: iq}
      detector: daq.gates

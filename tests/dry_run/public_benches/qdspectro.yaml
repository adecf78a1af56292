# The wiring of qdSpectro, from connectionConfig.py, sequenceControl.py and XY8config.py in
# github.com/QTGroupFTMC/qdSpectroSPC. It samples 2.3 µs after the laser's command; how that divides
# into delay and rise, and the card's model, are our choice.
instruments:
  blaster: {type: nvpulse.drivers.PulseBlaster, init: {clock: 500 MHz}}
  daq:
    type: nvpulse.drivers.NIAnalog
    init: {model: PCIe-6353, channel: ai1, gate: PFI3, sync: PFI8, range: 10 V}
  mw: {type: nvpulse.drivers.SG396}
  setup:
    type: nvpulse.drivers.Setup
    init:
      sample_rate: 500 MS/s
      wiring:
        laser: {port: blaster.d4, delay: 2.1 us}
        gate: {port: blaster.d3}
        sync: {port: blaster.d2, length: 300 ns}
        switch: {port: blaster.d5}
        lines:
          srs_i: {port: blaster.d0, before: 30 ns, after: 30 ns}
          srs_q: {port: blaster.d1, before: 30 ns, after: 30 ns}
        phases: {plus_x: [], plus_y: [srs_q], minus_x: [srs_i, srs_q], minus_y: [srs_i]}
      shot:
        polarize: 0 ns
        settle: 1 us
        wait: 3.1 us
        readout: 5 us
        gate: 300 ns
        signal_start: 200 ns
        reference_start: none
        rest: 0 ns
      calibration: {t90: 12 ns, power: -20 dBm}
      source:
        frequency: mw.frequency
        power: mw.power
        output: mw.output
        require: {mw.modulation: iq}
      detector: daq.gates

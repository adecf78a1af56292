instruments:
  awg:
    type: nvpulse.drivers.AWG70002A

  setup:
    type: nvpulse.drivers.Setup
    init:
      format: 1
      sample_rate: 4 GS/s
      wiring:
        i: {port: awg.ch1}
        q: {port: awg.ch2}
        switch: {port: awg.ch1_m2, before: 5 ns, after: 5 ns}
        laser: {port: awg.ch1_m1, delay: 300 ns}
        signal: {port: awg.ch2_m1}
        reference: {port: awg.ch2_m2}
      shot:
        polarize: 3 us
        settle: 1 us
        wait: 500 ns
        readout: 3 us
        gate: 300 ns
        rest: 500 ns
      calibration:
        t90: 10 ns
        amplitude: 125 mV
        power: 0 dBm
        resonance: 2.87 GHz

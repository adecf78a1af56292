# Tektronix AWG5208: baseband I and Q on channels 1 and 2, everything else on channel 1's markers.
# This is a QCoDeS Station file. Dry runs never use an address; docs/benches.md explains each key.
instruments:
  awg:
    type: nvpulse.drivers.AWG5208
    # address: its VISA resource name, like TCPIP0::HOST::inst0::INSTR

  setup:
    type: nvpulse.drivers.Setup
    init:
      format: 1
      sample_rate: 2 GS/s
      wiring:                   # delay: from the port to the diamond, or to the counter
        i: {port: awg.ch1}
        q: {port: awg.ch2}
        switch: {port: awg.ch1_m2, before: 5 ns, after: 5 ns}
        laser: {port: awg.ch1_m1, delay: 300 ns}
        signal: {port: awg.ch1_m3}
        reference: {port: awg.ch1_m4}
      shot:
        polarize: 3 us          # laser
        settle: 1 us            # dark, before the microwaves
        wait: 500 ns            # dark, after them
        readout: 3 us           # laser, with a gate at either end
        gate: 300 ns
        rest: 500 ns            # dark, before the next shot
      calibration:              # at this amplitude and power, a π/2 pulse takes t90
        t90: 10 ns
        amplitude: 250 mV
        power: 0 dBm
        resonance: 2.87 GHz

# Tektronix AWG70002A: baseband I and Q on its two channels, everything else on its markers.
# This is a QCoDeS Station file. Dry runs never use an address; docs/benches.md explains each key.
instruments:
  awg:
    type: nvpulse.drivers.AWG70002A
    # address: its VISA resource name, like TCPIP0::HOST::inst0::INSTR

  setup:
    type: nvpulse.drivers.Setup
    init:
      format: 1
      sample_rate: 4 GS/s
      wiring:                   # delay: from the port to the diamond, or to the counter
        i: {port: awg.ch1}
        q: {port: awg.ch2}
        switch: {port: awg.ch1_m2, before: 5 ns, after: 5 ns}
        laser: {port: awg.ch1_m1, delay: 300 ns}
        signal: {port: awg.ch2_m1}
        reference: {port: awg.ch2_m2}
      shot:
        polarize: 3 us          # laser
        settle: 1 us            # dark, before the microwaves
        wait: 500 ns            # dark, after them
        readout: 3 us           # laser, with a gate at either end
        gate: 300 ns
        rest: 500 ns            # dark, before the next shot
      calibration:              # at this amplitude and power, a π/2 pulse takes t90
        t90: 10 ns
        amplitude: 125 mV
        power: 0 dBm
        resonance: 2.87 GHz

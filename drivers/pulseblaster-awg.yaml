# PulseBlaster ESR-PRO 500 for laser and gates, triggering an AWG70002A for I and Q in each shot.
# This is a QCoDeS Station file. Dry runs never use an address; docs/benches.md explains each key.
instruments:
  blaster:
    type: nvpulse.drivers.PulseBlaster
    # address: the board number in quotes, "0" for a lone board
    init:
      clock: 500 MHz            # as printed on the oscillator; it cannot be read from the board

  awg:
    type: nvpulse.drivers.AWG70002A
    # address: its VISA resource name, like TCPIP0::HOST::inst0::INSTR

  setup:
    type: nvpulse.drivers.Setup
    init:
      format: 1
      sample_rate: 4 GS/s       # the AWG's
      wiring:                   # delay: from the port to the diamond, or to the counter
        laser: {port: blaster.d0, delay: 300 ns}
        signal: {port: blaster.d1}
        reference: {port: blaster.d2}
        trigger: {port: blaster.d3, delay: 2 us}   # to the AWG's first sample; measure yours
        i: {port: awg.ch1}
        q: {port: awg.ch2}
        switch: {port: awg.ch1_m2, before: 5 ns, after: 5 ns}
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

# PulseBlaster ESR-PRO 500: one microwave switch for each phase, on a 2 ns grid.
# This is a QCoDeS Station file. Dry runs never use an address; docs/benches.md explains each key.
instruments:
  blaster:
    type: nvpulse.drivers.PulseBlaster
    # address: the board number in quotes, "0" for a lone board
    init:
      clock: 500 MHz            # as printed on the oscillator; it cannot be read from the board

  setup:
    type: nvpulse.drivers.Setup
    init:
      format: 1
      sample_rate: 500 MS/s
      wiring:                   # delay: from the port to the diamond, or to the counter
        laser: {port: blaster.d0, delay: 300 ns}
        signal: {port: blaster.d1}
        reference: {port: blaster.d2}
        plus_x: {port: blaster.d4}
        plus_y: {port: blaster.d5}
        minus_x: {port: blaster.d6}
        minus_y: {port: blaster.d7}
      shot:
        polarize: 3 us          # laser
        settle: 1 us            # dark, before the microwaves
        wait: 500 ns            # dark, after them
        readout: 3 us           # laser, with a gate at either end
        gate: 300 ns
        rest: 500 ns            # dark, before the next shot
      calibration:              # at this power, a π/2 pulse takes t90
        t90: 10 ns
        power: 0 dBm
        resonance: 2.87 GHz

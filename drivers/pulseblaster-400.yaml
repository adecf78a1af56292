# PulseBlaster ESR-PRO 400: one microwave switch and a two-bit phase code, on a 12.5 ns grid.
# This is a QCoDeS Station file. Dry runs never use an address; docs/benches.md explains each key.
instruments:
  blaster:
    type: nvpulse.drivers.PulseBlaster
    # address: the board number in quotes, "0" for a lone board
    init:
      clock: 400 MHz            # as printed on the oscillator; it cannot be read from the board

  setup:
    type: nvpulse.drivers.Setup
    init:
      format: 1
      # A word lasts at least 5 ticks, so on this grid the board can play anything. 400 MS/s gives
      # the full 2.5 ns grid, but back-to-back pulses then need --t90 12.5ns or more.
      sample_rate: 80 MS/s
      wiring:                   # delay: from the port to the diamond, or to the counter
        laser: {port: blaster.d0, delay: 300 ns}
        signal: {port: blaster.d1}
        reference: {port: blaster.d2}
        switch: {port: blaster.d3}
        phase_90: {port: blaster.d4}
        phase_180: {port: blaster.d5}
      shot:
        polarize: 3 us          # laser
        settle: 1 us            # dark, before the microwaves
        wait: 500 ns            # dark, after them
        readout: 3 us           # laser, with a gate at either end
        gate: 300 ns
        rest: 500 ns            # dark, before the next shot
      calibration:              # at this power, a π/2 pulse takes t90
        t90: 12.5 ns
        power: 0 dBm
        resonance: 2.87 GHz

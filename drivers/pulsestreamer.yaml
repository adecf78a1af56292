# Pulse Streamer 8/2: one microwave switch for each phase, on the 1 ns grid of its digital ports.
# This is a QCoDeS Station file. Dry runs never use an address; docs/benches.md explains each key.
instruments:
  streamer:
    type: nvpulse.drivers.PulseStreamer
    # address: the IPv4 address of your Pulse Streamer

  setup:
    type: nvpulse.drivers.Setup
    init:
      format: 1
      sample_rate: 1 GS/s
      wiring:                   # delay: from the port to the diamond, or to the counter
        laser: {port: streamer.d0, delay: 300 ns}
        signal: {port: streamer.d1}
        reference: {port: streamer.d2}
        plus_x: {port: streamer.d4}
        plus_y: {port: streamer.d5}
        minus_x: {port: streamer.d6}
        minus_y: {port: streamer.d7}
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

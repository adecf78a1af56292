# Pulse Streamer 8/2: baseband I and Q on its analog ports, which are slow and have an 8 ns grid.
# This is a QCoDeS Station file. Dry runs never use an address; docs/benches.md explains each key.
instruments:
  streamer:
    type: nvpulse.drivers.PulseStreamer
    # address: the IPv4 address of your Pulse Streamer

  setup:
    type: nvpulse.drivers.Setup
    init:
      format: 1
      sample_rate: 125 MS/s
      wiring:                   # delay: from the port to the diamond, or to the counter
        i: {port: streamer.a0}
        q: {port: streamer.a1}
        switch: {port: streamer.d3, before: 16 ns, after: 16 ns}   # wide, for the slow edges
        laser: {port: streamer.d0, delay: 304 ns}
        signal: {port: streamer.d1}
        reference: {port: streamer.d2}
      shot:
        polarize: 3 us          # laser
        settle: 1 us            # dark, before the microwaves
        wait: 504 ns            # dark, after them
        readout: 3 us           # laser, with a gate at either end
        gate: 304 ns
        rest: 504 ns            # dark, before the next shot
      calibration:              # at this amplitude and power, a π/2 pulse takes t90
        t90: 8 ns
        amplitude: 500 mV
        power: 0 dBm
        resonance: 2.87 GHz
      line:                     # what a dry run simulates
        rise_time: 9 ns
        dac_bits: 14

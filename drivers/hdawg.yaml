# Zurich Instruments HDAWG: baseband I and Q on Wave 1 and 2, everything else on Mark 1 to 4.
# This is a QCoDeS Station file. Dry runs never use an address; docs/benches.md explains each key.
instruments:
  awg:
    type: nvpulse.drivers.HDAWG
    # address: its serial and the host of the LabOne data server, like dev8123@localhost
    init:
      model: HDAWG8

  setup:
    type: nvpulse.drivers.Setup
    init:
      format: 1
      sample_rate: 2 GS/s
      wiring:                   # delay: from the port to the diamond, or to the counter
        i: {port: awg.wave1}
        q: {port: awg.wave2}
        switch: {port: awg.mark1, before: 5 ns, after: 5 ns}
        laser: {port: awg.mark2, delay: 300 ns}
        signal: {port: awg.mark3}
        reference: {port: awg.mark4}
      shot:
        polarize: 3 us          # laser
        settle: 1 us            # dark, before the microwaves
        wait: 500 ns            # dark, after them
        readout: 3 us           # laser, with a gate at either end
        gate: 300 ns
        rest: 500 ns            # dark, before the next shot
      calibration:              # at this amplitude and power, a π/2 pulse takes t90
        t90: 10 ns
        amplitude: 200 mV
        power: 0 dBm
        resonance: 2.87 GHz

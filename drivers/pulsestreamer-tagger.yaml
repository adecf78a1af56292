# Pulse Streamer 8/2 with four phase switches, a Time Tagger, and any source that QCoDeS drives.
# This is a QCoDeS Station file. docs/benches.md and docs/detectors.md explain each key.
instruments:
  streamer:
    type: nvpulse.drivers.PulseStreamer
    # address: the IPv4 address of your Pulse Streamer

  mw:
    type: qcodes.instrument_drivers.rohde_schwarz.RohdeSchwarzSGS100A
    # address: its VISA resource name, like TCPIP0::HOST::inst0::INSTR

  tagger:
    type: nvpulse.drivers.TimeTagger
    # address: its serial number, in quotes
    init:
      model: Ultra
      photons: 1
      gate: 2
      sync: 3
      photon_level: 0.5 V
      gate_level: 1 V

  setup:
    type: nvpulse.drivers.Setup
    init:
      format: 1
      sample_rate: 1 GS/s
      wiring:                   # delay: from the port to the diamond, or to the tagger
        laser: {port: streamer.d0, delay: 300 ns}
        gate: {port: streamer.d1}
        sync: {port: streamer.d2}
        plus_x: {port: streamer.d4}
        plus_y: {port: streamer.d5}
        minus_x: {port: streamer.d6}
        minus_y: {port: streamer.d7}
      shot:
        polarize: 0 ns          # the readout of the shot before polarises
        settle: 1 us            # dark, before the microwaves
        wait: 500 ns            # dark, after them
        readout: 3 us           # laser, with a gate at either end
        gate: 300 ns
        rest: 500 ns            # dark, before the next shot
      calibration:              # at this power, a π/2 pulse takes t90
        t90: 10 ns
        power: 0 dBm
        resonance: 2.87 GHz
      source:                   # the parameters' names are those of its QCoDeS driver
        frequency: mw.frequency
        power: mw.power
        output: mw.status
        require: {mw.IQ_state: "off", mw.pulsemod_state: "off"}
        settle: 10 ms
      detector: tagger.gates
      line:                     # only for emulated runs
        laser_drift: {rms: 0.01, time: 1 s}

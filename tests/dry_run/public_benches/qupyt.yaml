# The wiring of QuPyt's Rabi example, from Rabi_pd_daq.yaml, rabi_pd_daq.py and sensors.py in
# github.com/KarDB/QuPyt, on a Pulse Streamer. The card's model and t90 are our choice.
instruments:
  streamer: {type: nvpulse.drivers.PulseStreamer}
  daq:
    type: nvpulse.drivers.NIAnalog
    init: {model: USB-6211, channel: ai0, gate: PFI1, sync: PFI0}
  setup:
    type: nvpulse.drivers.Setup
    init:
      sample_rate: 1 GS/s
      wiring:
        laser: {port: streamer.d5}
        gate: {port: streamer.d1}
        sync: {port: streamer.d2, length: 1 us}
        switch: {port: streamer.d0}
      shot:
        polarize: 50 us
        settle: 1 us
        wait: 500 ns
        readout: 50 us
        gate: 1 us
        signal_start: 1 us
        reference_start: none
        rest: 500 ns
      calibration: {t90: 12 ns}
      detector: daq.gates

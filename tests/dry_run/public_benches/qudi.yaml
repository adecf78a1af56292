# qudi with a Time Tagger, from pulse_streamer.py, timetagger_fast_counter.py, pulse_objects.py and
# sequence_generator_logic.py in github.com/Ulm-IQO/qudi-iqo-modules. It gates the whole laser pulse
# and picks two windows from a histogram; here the gate line carries those windows. They, the ports
# of gate and sync, and the tagger's model and photon input are our choice.
instruments:
  streamer: {type: nvpulse.drivers.PulseStreamer}
  tagger:
    type: nvpulse.drivers.TimeTagger
    init: {model: Ultra, photons: 1, gate: 2, sync: 3}
  setup:
    type: nvpulse.drivers.Setup
    init:
      sample_rate: 1 GS/s
      wiring:
        laser: {port: streamer.d0, delay: 500 ns}
        switch: {port: streamer.d1}
        gate: {port: streamer.d2}
        sync: {port: streamer.d3, length: 50 ns}
      shot:
        polarize: 0 ns
        settle: 1 us
        wait: 500 ns
        readout: 3 us
        gate: 200 ns
        reference_start: 2.5 us
        rest: 0 ns
      calibration: {t90: 25 ns}
      detector: tagger.gates

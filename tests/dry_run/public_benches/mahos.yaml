# The wiring of mahos, from examples/cfm/conf.toml and conf_alt.toml, generator_kernel.py and
# podmr_worker.py in github.com/ToyotaCRDL/mahos. What it calls sync is the gate here, and its
# trigger is the sync. The tagger's model, the windows and t90 are our choice.
instruments:
  streamer: {type: nvpulse.drivers.PulseStreamer}
  tagger:
    type: nvpulse.drivers.TimeTagger
    init: {model: Ultra, sync: 1, photons: 2, gate: 3}
  setup:
    type: nvpulse.drivers.Setup
    init:
      sample_rate: 1 GS/s
      wiring:
        laser: {port: streamer.d6}
        gate: {port: streamer.d5}
        sync: {port: streamer.d3, length: 20 ns}
        switch: {port: streamer.d2}
        lines:
          mw_i: {port: streamer.d1}
          mw_q: {port: streamer.d0}
        phases: {plus_x: [mw_i, mw_q], plus_y: [mw_q], minus_x: [], minus_y: [mw_i]}
      shot:
        polarize: 0 ns
        settle: 1 us
        wait: 45 ns
        readout: 3 us
        gate: 300 ns
        reference_start: 2.4 us
        rest: 0 ns
      calibration: {t90: 10 ns}
      detector: tagger.gates

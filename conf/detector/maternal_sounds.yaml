use: tracker
min_bpm: 40.0
max_bpm: 205.0
usual_bpm: [40.0, 205.0]
systole_s: [0.13, 0.4]
beat_cost: 2.5
irregular_cost: .inf
octave_weight: 20.0
confirm_s2: false
about:
  summary: The tracker with an adult's rate and systole, for the chest channel.

use: tracker
min_bpm: 40.0
max_bpm: 150.0
usual_bpm: [40.0, 150.0]
systole_s: [0.19, 0.4]
beat_cost: 2.5
confirm_s2: false
about:
  summary: The tracker with an adult's rate and systole, for the chest channel.

# @package _global_
# The methods of leaderboard_real_paths on simulated women with hard bodies.
defaults:
  - leaderboard_real_paths
  - override /data: synthetic_pcg
  - _self_

data: {records: 12, seed: 3, duration_s: 40.0, body: hard}

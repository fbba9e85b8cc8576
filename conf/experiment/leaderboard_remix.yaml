# @package _global_
# The methods of leaderboard_simulated on real sounds at -10 dB, from the test women of learned_canceller.
defaults:
  - leaderboard_simulated
  - override /data: remix
  - _self_

data:
  records: 16
  fetuses: [p01, p06, p15, p22, p23, p24, p25, p26]
  mothers: [19, 27, 47, 72, 90]

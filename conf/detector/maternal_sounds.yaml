use: peaks
min_distance_s: 0.45

use: peaks

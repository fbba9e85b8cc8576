use: network

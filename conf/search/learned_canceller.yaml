use: kalman

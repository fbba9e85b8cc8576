_target_: my_canceller.ResidualCanceller
before: [nlms]
hidden: 8

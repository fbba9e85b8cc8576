_target_: my_filter.PreEmphasis
before: [nlms]
strength: 0.9

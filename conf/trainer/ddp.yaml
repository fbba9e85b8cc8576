# Data-parallel training in several processes of one machine.
defaults: [default, _self_]
devices: 2

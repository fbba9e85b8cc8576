# hydra/launcher=submitit_slurm, sized for this work (docs/sweeps.md). Add hydra.launcher.partition=NAME.
defaults: [submitit_slurm, _self_]
name: fpcg
cpus_per_task: 1
mem_gb: 4
timeout_min: 240
array_parallelism: 32

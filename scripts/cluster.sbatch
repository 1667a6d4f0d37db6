#!/usr/bin/env bash
# sbatch scripts/cluster.sbatch configs/cluster.toml
#
# One task for each GPU. For one task a node, give sbatch --ntasks-per-node=1.
# SLURM sends SIGTERM at the time limit, which saves the run. Submit it again to resume.
#SBATCH --job-name=jaxbayes
#SBATCH --nodes=2
#SBATCH --gpus-per-node=4
#SBATCH --ntasks-per-node=4
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append

exec srun --kill-on-bad-exit jaxbayes run "$@" --cluster slurm

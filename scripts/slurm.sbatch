#!/usr/bin/env bash
# CelebA-9 on two nodes of four GPUs:  sbatch scripts/slurm.sbatch data/celeba runs/celeba9
# Both folders must be on a shared disk. A job that is pre-empted or runs out of time saves, is queued again,
# and resumes.
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gres=gpu:4
#SBATCH --cpus-per-task=4
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=TERM@120
set -euo pipefail

# The warning before the time limit reaches mtg alone. scancel and pre-emption reach this shell too, and then
# it is for SLURM to say whether the job runs again.
ended_by_slurm=false
trap 'ended_by_slurm=true' TERM

status=0
srun .venv/bin/mtg fit --config celeba9 --config multi-gpu --data.root "$1" --out "$2" --resume || status=$?
if [[ $status -eq 143 && $ended_by_slurm == false ]]; then  # 143: mtg saved and stopped on SIGTERM
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"

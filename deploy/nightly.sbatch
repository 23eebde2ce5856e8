#!/bin/bash
# The nightly run, on one node. Edit the layout, and start it from cron or scrontab:
#
#     sbatch deploy/nightly.sbatch /shared/waves /shared/admissions.csv /shared/results.zarr
#
# The outcome goes to bsdtw-JOB.json, whose paths may name patients. A job that runs out of time
# stops cleanly, and the next one resumes. For several nodes, see slurm.py.
#
#SBATCH --job-name=bsdtw-nightly
#SBATCH --dependency=singleton
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=8
#SBATCH --mem-per-cpu=2G
#SBATCH --time=08:00:00
#SBATCH --output=bsdtw-%j.log
set -u
archive=${1:?give the archive} admissions=${2:?give the admissions} store=${3:?give the store}

bsdtw run "$archive" -o "$store" --layout '{date}/{bed}/*' --join --admissions "$admissions" \
    --workers "${SLURM_CPUS_PER_TASK:-1}" --json >"bsdtw-${SLURM_JOB_ID:-nightly}.json"
status=$?

# Status 1 means that the store is whole, though some files failed. The outcome lists them.
[ "$status" = 1 ] || exit "$status"

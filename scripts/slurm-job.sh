#!/usr/bin/env bash
# Run a study on one node, from an environment that has tsi:   sbatch scripts/slurm-job.sh STUDY STORE
# If the wall time ends first, submit the same command again: it resumes. For several nodes, see docs/clusters.md.
#SBATCH --job-name=tsi
#SBATCH --nodes=1
#SBATCH --cpus-per-task=8
#SBATCH --mem=8G
#SBATCH --time=08:00:00
#SBATCH --signal=B:TERM@60
set -euo pipefail
exec tsi run "${1:?give a study file}" -o "${2:?give a store}" --workers "${SLURM_CPUS_PER_TASK:-1}"

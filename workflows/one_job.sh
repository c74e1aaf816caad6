#!/bin/bash
#SBATCH --job-name=hhrf
#SBATCH --cpus-per-task=8
#SBATCH --mem=16G
#SBATCH --time=1:00:00
#SBATCH --output=hhrf-%j.log
# Add your site's --partition and --account above. Activate hhrf's environment here.

# With exec, hhrf gets SLURM's signal at the time limit, and says how to resume.
exec hhrf hhrf-demo/bids out group --derivatives hhrf-demo/bids/derivatives/fmriprep --task demo

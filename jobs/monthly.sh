#!/bin/bash
# The monthly routine: fetch what is new, then extend the products. With nothing new it changes nothing, so it may run
# every day. `python` must be the one that has argomle; or set PYTHON.
#
#   jobs/monthly.sh CONFIG                   update on this machine
#   jobs/monthly.sh CONFIG --preset slurm    fetch here, where the network is, and submit the update with these options
#
# In a crontab:   30 3 * * *  /path/to/monthly.sh /path/to/argomle.yaml >> /path/to/monthly.log 2>&1
set -euo pipefail

config=${1:?give the configuration, as in: monthly.sh argomle.yaml}
shift
python=${PYTHON:-python}

date -u
"$python" -m argomle fetch "$config"
if (($#)); then
    exec "$python" -m argomle submit "$config" --stage update "$@"
fi
exec "$python" -m argomle update "$config"

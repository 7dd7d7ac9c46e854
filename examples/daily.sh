#!/bin/sh
# A daily job: learn from all that can now be verified, then combine the day's forecasts.
#
#   daily.sh FOLDER DAY [FLAG...]      as in: daily.sh /data 2024-03-02 --members 50
#
#   FOLDER/DAY/models/NAME.nc   in: each model's forecast for DAY; any may be late, missing or corrected
#   FOLDER/DAY/obs.nc           in: the observations of DAY, whenever they come
#   FOLDER/DAY/combined.nc      out
#   FOLDER/errors.nc            what has been learned, carried from day to day
#   FOLDER/.errors.nc.history/  its snapshots; a bad day is unlearned with --forget 2024-03-01
set -eu

days='[0-9][0-9][0-9][0-9]-[0-9][0-9]-[0-9][0-9]'
case ${2-} in $days) ;; *) echo "usage: daily.sh FOLDER YYYY-MM-DD [FLAG...]" >&2; exit 2 ;; esac
cd "$1"
today=$2
shift 2
exec xmmda update "$days/models/*.nc" --today "$today/models/*.nc" --obs "$days/obs.nc" \
    --errors errors.nc -o "$today/combined.nc" "$@"

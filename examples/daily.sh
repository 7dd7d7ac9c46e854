#!/bin/sh
# A daily job: learn from the last day's observations, then combine today's forecasts.
#
#   daily.sh FOLDER DAY [FLAG...]      as in: daily.sh /data 2024-03-02 --members 50
#
#   FOLDER/DAY/models/NAME.nc   in: each model's forecast valid on DAY
#   FOLDER/DAY/obs.nc           in: the observations of DAY, which the next day's job learns from
#   FOLDER/DAY/combined.nc      out
#   FOLDER/errors.nc            what has been learned, carried from day to day
#
# A day can be run again: fit skips the times that it has seen, so the result is the same.
set -eu

case ${2-} in
    [0-9][0-9][0-9][0-9]-[0-9][0-9]-[0-9][0-9]) ;;
    *) echo "usage: daily.sh FOLDER YYYY-MM-DD [FLAG...]" >&2; exit 2 ;;
esac
cd "$1"
today=$2
shift 2

fail() { echo "daily.sh: $1" >&2; exit 1; }
is_before() { [ "$(echo "$1" | tr -d -)" -lt "$(echo "$2" | tr -d -)" ]; }

[ -d "$today/models" ] || fail "$today/models does not exist; put the day's forecasts there"

# Once a later day has run, errors.nc may know this day's observations.
if [ -s latest_day ] && is_before "$today" "$(cat latest_day)"; then
    fail "$(cat latest_day) has already run, so $today would see its own observations; use xmmda backtest"
fi
echo "$today" > latest_day.new
mv latest_day.new latest_day

previous=
for day in [0-9][0-9][0-9][0-9]-[0-9][0-9]-[0-9][0-9]; do
    if is_before "$day" "$today" && [ -f "$day/obs.nc" ] && [ -d "$day/models" ]; then previous=$day; fi
done

with_errors() {
    if [ -f errors.nc ]; then xmmda "$@" --errors errors.nc; else xmmda "$@"; fi
}

if [ -n "$previous" ]; then
    with_errors fit "$previous"/models/*.nc --obs "$previous/obs.nc" -o errors.nc "$@"
fi
with_errors combine "$today"/models/*.nc -o "$today/combined.nc" "$@"

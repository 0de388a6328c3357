# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Runs sequences of steps side by side, for `make test` and for CI. A lane is a
# function that runs its steps one after another.

work=$(mktemp -d)
lanes=()

finish() {
	local lane

	for lane in "${lanes[@]}"; do
		kill -- "-$lane" 2>/dev/null || true
	done
	say "the steps took $(minutes $SECONDS) in all:"
	cat "$work/times" >&2
	# The kselftests' totals. If only a step of another kind has failed, that step counts.
	awk '/^\[[a-z-]+\] [0-9]+ passed, [0-9]+ failed$/ { passed += $2; failed += $4 }
		FILENAME ~ /times$/ && /FAILED$/ { steps++ }
		END { printf "%d passed, %d failed\n", passed, failed ? failed : steps }' "$work"/{*.log,times} || true
	rm -rf "$work"
}
touch "$work/times"
trap finish EXIT

minutes() {
	printf '%d:%02d' $(($1 / 60)) $(($1 % 60))
}

# note NAME SECONDS RESULT: adds a line to the summary.
note() {
	printf '%8s  %s: %s\n' "$(minutes "$2")" "$1" "$3" >>"$work/times"
}

# step NAME COMMAND...: each line of the command's output gets the name in front.
step() {
	local started=$SECONDS result=ok

	"${@:2}" </dev/null 2>&1 | stdbuf -oL sed "s/^/[$1] /" | tee "$work/$1.log" || result=FAILED
	note "$1" $((SECONDS - started)) $result
	[ $result = ok ] || {
		cp "$work/$1.log" "$work/failed"
		return 1
	}
}

# run_lanes LANE...: returns when all have ended. The first failure ends the script.
run_lanes() {
	local lane status

	mkfifo "$work/ended"
	exec 3<>"$work/ended"
	# Each lane is a process group, so that it can be stopped with all that it has started.
	set -m
	for lane; do
		(
			trap 'echo $? >&3' EXIT
			$lane
		) &
		lanes+=($!)
	done
	set +m

	for lane; do
		read -r status <&3
		[ "$status" = 0 ] || {
			say "the end of the step that failed:"
			tail -n 60 "$work/failed" >&2
			exit 1
		}
	done
}

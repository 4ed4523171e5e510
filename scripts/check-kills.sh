#!/usr/bin/env bash
# A short soak of a shared resource: its processes are killed and stopped at random instants, and
# nothing may be lost, torn or leaked. As root, it runs again with the peers in other PID namespaces.

# shellcheck source-path=SCRIPTDIR
. "$(dirname "$0")/lib/common.sh"
. "$root/scripts/lib/debian.sh"
. "$root/scripts/lib/cargo.sh"

no_arguments "$@"
install_packages jq
soak=$(workspace_executable bin kill-soak)
take_cores

heading "in one PID namespace"
limited "$soak" --kills 1000

heading "across PID namespaces"
if ((EUID == 0)); then
    limited "$soak" --kills 1000 --pid-namespaces
else
    echo "SKIPPED: making a PID namespace needs root"
fi

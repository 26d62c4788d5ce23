#!/bin/sh
# Prepares this Linux VM: removes the old hypervisor's tools, ejects this disc
# and powers off. Run it as root: sh vmprep.sh

fail() {
	printf 'vmprep: %s: %s\n%s\n' "$1" "$2" "$3" >&2
	exit 1
}

# Linux 6.1 and later tell both without another program being started.
{ read -r machine </proc/sys/kernel/arch && read -r kernel </proc/sys/kernel/osrelease; } 2>/dev/null ||
	{ system=$(uname -rm) && kernel=${system% *} machine=${system##* }; }
case $kernel in
[12].* | 3.[01] | 3.[01][!0-9]*)
	fail LAUNCHER_OLD_KERNEL "the agent needs Linux 3.2 or later, and this guest runs $kernel" \
		"Boot a later kernel, or remove the old hypervisor's tools by hand."
	;;
esac
case $machine in
x86_64 | amd64) arch=amd64 ;;
i?86) arch=386 ;;
aarch64 | arm64) arch=arm64 ;;
*) arch=$machine ;;
esac

case $0 in
*/*) disc=${0%/*} ;;
*) disc=. ;;
esac
agent=$disc/guest/linux-$arch/vmprep-guest
[ -f "$agent" ] ||
	fail LAUNCHER_NO_AGENT "there is no agent for $machine at $agent" \
		"Run this script from a disc that was built with the linux-$arch agent."

# A program on the disc would keep it from being ejected, so a copy runs. An
# agent that detaches makes that copy itself, which is quicker. If it cannot,
# the rest of this script does, or says why not.
[ "${1-}" = --detach ] && "$agent" run "$@" 2>/dev/null && exit

[ "$(id -u)" = 0 ] ||
	fail LAUNCHER_NOT_ROOT "preparing a VM needs root" "Run this again with sudo."

# Only trying shows whether a folder allows that: many are mounted noexec.
stage() {
	copy=$1/vmprep-guest
	printf '#!/bin/sh\n' >"$copy" && chmod 700 "$copy" && "$copy" && cat -- "$agent" >"$copy"
}

dir=
trap '[ -z "$dir" ] || rm -rf -- "$dir"; exit 1' HUP INT TERM
for parent in "${TMPDIR:-/tmp}" /run /var/tmp /var/lib /root /; do
	dir=$(mktemp -d "$parent/vmprep.XXXXXX" 2>/dev/null) || continue
	if stage "$dir" 2>/dev/null; then
		# The open descriptor keeps the copy alive once its folder is gone,
		# so nothing is left behind however the agent ends.
		exec 9<"$copy"
		rm -rf -- "$dir"
		cd / && exec /proc/self/fd/9 run "$@"
	fi
	rm -rf -- "$dir"
done
fail LAUNCHER_NO_FOLDER "found no folder in which to copy and run the agent" \
	"Set TMPDIR to a folder that has free space and is not mounted noexec."
